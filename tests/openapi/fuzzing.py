"""Runs Schemathesis against a server on loopback.

CONTRIBUTING.md has the variables that make it a longer run.
"""

import collections
import json
import os
import subprocess
from urllib.parse import urlsplit

from tests.support.projects import SCRIPTS

SEED = os.environ.get("NEFERTARI_FUZZ_SEED", "7")
EXAMPLES = os.environ.get("NEFERTARI_FUZZ_EXAMPLES", "8")
PHASES = os.environ.get("NEFERTARI_FUZZ_PHASES", "fuzzing")
CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)


def fuzz(url, folder, cookie="anonymous=1", config=""):
    """Fails on a 5xx or a response that breaks the document. Counts each method and status.

    Every request has the cookie, so that none takes up a login that an earlier one made.
    """
    assert urlsplit(url).hostname == "127.0.0.1"
    (folder / "schemathesis.toml").write_text(config)
    options = {
        "url": url,
        "header": f"Cookie:{cookie}",
        "checks": ",".join(CHECKS),
        "phases": PHASES,
        "seed": SEED,
        "max-examples": EXAMPLES,
        "max-redirects": "0",
        "request-timeout": "60",
        "generation-database": "none",
        "generation-with-security-parameters": "false",
        "suppress-health-check": "all",
        "warnings": "off",
        "output-sanitize": "false",
        "report-har-path": "requests.har",
    }
    arguments = [f"--{name}={value}" for name, value in options.items()]
    done = subprocess.run(
        [SCRIPTS / "schemathesis", "run", f"{url}/openapi.json", "--no-shrink", *arguments],
        cwd=folder,
        env={**os.environ, "NO_PROXY": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    entries = json.loads((folder / "requests.har").read_text())["log"]["entries"]
    answers = collections.Counter(
        (e["request"]["method"], e["response"]["status"]) for e in entries
    )
    print(f"{len(entries)} requests to {url}: {sorted(answers.items())}")
    return answers


def keys(placeholder, values):
    """Configuration that has most URLs name a row that exists."""
    return (
        f"dictionaries.{placeholder}.values = {json.dumps(values)}\n"
        f'parameters."path.{placeholder}" = {{ dictionary = "{placeholder}", probability = 0.8 }}\n'
    )
