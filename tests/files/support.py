"""Small files, and ways to send them and to see what is stored."""

import io
from pathlib import Path

PNG = b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256))
JPEG = b"\xff\xd8\xff\xe0\x00\x10JFIF\x00" + bytes(100)
PDF = b"%PDF-1.7\n" + bytes(50)
SVG = b'<?xml version="1.0"?>\n<!-- x -->\n<svg xmlns="http://www.w3.org/2000/svg"><script/></svg>'
MULTIPART = "multipart/form-data; boundary=cut"


def form(**parts):
    """A text is an ordinary field, and (name, content, type) a file."""
    body = b""
    for field, value in parts.items():
        body += b'--cut\r\nContent-Disposition: form-data; name="%b"' % field.encode()
        if isinstance(value, tuple):
            name, content, media_type = (*value, "application/octet-stream")[:3]
            body += f'; filename="{name}"\r\nContent-Type: {media_type}'.encode()
        else:
            content = value.encode()
        body += b"\r\n\r\n%b\r\n" % content
    return body + b"--cut--\r\n"


def send(api, method, url, status="*", headers=None, **parts):
    return api.request(
        url,
        method=method,
        body=form(**parts),
        content_type=MULTIPART,
        status=status,
        headers=headers,
    )


def send_counted(api, method, url, body, is_chunked=False):
    """The response, and how many bytes of the body the app has read."""
    stream = io.BytesIO(body)
    request = api.RequestClass.blank(url, method=method, content_type=MULTIPART)
    request.environ.update({"wsgi.input": stream, "webob.is_body_seekable": False})
    request.environ["HTTP_COOKIE"] = "; ".join(f"{n}={v}" for n, v in api.cookies.items())
    request.environ["REMOTE_ADDR"] = "127.0.0.1"
    if is_chunked:
        request.environ["wsgi.input_terminated"] = True
    else:
        request.environ["CONTENT_LENGTH"] = str(len(body))
    return request.get_response(api.app), stream.tell()


def settle(api):
    """Wait for the cleaner."""
    cleaner = api.nefertari.files.cleaner
    cleaner.submit()
    cleaner._jobs.join()


def stored(api):
    """The contents in the folder, markers included, once the cleaner has had its turn."""
    settle(api)
    paths = Path(api.nefertari.files.storage.root).rglob("*")
    return sorted(path.read_bytes() for path in paths if path.is_file())
