"""`content_types` of a file argument."""

from nefertari.arguments import Argument, FileField
from nefertari.services import Service


def test_a_range_admits_the_types_within_it(serve):
    cases = [
        (["image/*"], "image/png", 200),
        ("image/*", "IMAGE/SVG+XML", 200),
        (["text/csv", "Image/*"], "image/png; a=b", 200),
        (["*/*"], "text/plain", 200),
        (["image/*"], "text/plain", 400),
        (["image/*"], "imagery/png", 400),
        (["image/png"], "image/*", 400),
    ]
    services = [Service(f"s{number}", f"/{number}") for number in range(len(cases))]
    for service, (allowed, _, _) in zip(services, cases, strict=True):
        service.post(arguments=[Argument("a", FileField(content_types=allowed))])(lambda _: {})
    api = serve(*services)

    for number, (_, sent, status) in enumerate(cases):
        api.post(f"/{number}", upload_files=[("a", "a", b"1", sent)], status=status)
