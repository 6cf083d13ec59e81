"""A proxy on loopback in front of the tests' S3 server, which gives the answers that only AWS would."""

import http.client
import json
import re
import sys
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

_PASSED_ON = ("range", "content-type", "content-md5", "if-match", "if-none-match", "x-amz-copy-source")
FIRST_FULL_PAGE = "first"


@dataclass
class Request:
    method: str
    key: str
    query: dict
    headers: dict
    body: bytes

    @property
    def signer(self):
        match = re.search("Credential=([^/]+)", self.headers.get("authorization", ""))
        return match and match[1]

    @property
    def lists(self):
        return "list-type" in self.query

    @property
    def gets(self):
        return self.method == "GET" and not self.lists

    @property
    def bulk_deleted(self):
        return re.findall("<Key>(.*?)</Key>", self.body.decode()) if "delete" in self.query else []


def error(status, code, message=""):
    return status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"


DENIED = error(403, "AccessDenied", "Access Denied")


def bulk_failure(keys, code):
    """S3 answers 200, and names each key that it did not delete."""
    failures = "".join(f"<Error><Key>{key}</Key><Code>{code}</Code><Message>No</Message></Error>" for key in keys)
    return 200, f"<DeleteResult>{failures}</DeleteResult>"


def empty_pages(request):
    """A rule: each listing begins with pages that are empty yet truncated, as after many deleted versions."""
    tokens = {None: "empty", "empty": FIRST_FULL_PAGE}
    if request.lists and (token := tokens.get(request.query.get("continuation-token"))):
        rest = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"
        return 200, f"<ListBucketResult><KeyCount>0</KeyCount>{rest}</ListBucketResult>"
    return None


def keys_of_a_role(name):
    facts = {"AccessKeyId": name, "SecretAccessKey": "s", "Token": "t", "Expiration": "2999-01-01T00:00:00Z"}
    return 200, json.dumps(facts)


class Aws(ThreadingHTTPServer):
    """`rule(request)` gives a status and a body, or None to let a request through, whoever signed it."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, s3):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.s3, self.endpoint = s3, f"http://127.0.0.1:{self.server_port}"
        self.reset()

    def reset(self):
        self.rule, self.seen, self.hides_absence = lambda request: None, [], False

    def allow_only(self, prefix):
        """A policy for `prefix/*`. Without the right to list the whole bucket, an absent key is denied too."""

        def rule(request):
            if outside := [key for key in request.bulk_deleted if not key.startswith(f"{prefix}/")]:
                return bulk_failure(outside, "AccessDenied")
            named = request.query.get("prefix", "") if request.lists else request.key
            return None if request.bulk_deleted or named.startswith(f"{prefix}/") else DENIED

        self.rule, self.hides_absence = rule, True

    def handle_error(self, *request):
        if not isinstance(sys.exception(), ConnectionError):  # a client may hang up
            super().handle_error(*request)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        url, sent = urlsplit(self.path), {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(sent.get("content-length", 0)))
        key = unquote(url.path).lstrip("/").partition("/")[2]
        request = Request(self.command, key, dict(parse_qsl(url.query, keep_blank_values=True)), sent, body)
        self.server.seen.append(request)
        if not (ruling := self.server.rule(request)):
            status, headers, data = self.forward(request)
            ruling = DENIED if status == 404 and self.server.hides_absence else None
        if ruling:
            status, data = ruling[0], ruling[1].encode()
            headers = {"Content-Length": len(data)}
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    def forward(self, request):
        s3 = self.server.s3
        path = self.path.replace(f"&continuation-token={FIRST_FULL_PAGE}", "")
        headers = {name: value for name, value in request.headers.items() if name in _PASSED_ON}
        signed = AWSRequest(request.method, s3.endpoint + path, headers, request.body)
        keys = Credentials(s3.environment["AWS_ACCESS_KEY_ID"], s3.environment["AWS_SECRET_ACCESS_KEY"])
        S3SigV4Auth(keys, "s3", "us-east-1").add_auth(signed)
        connection = http.client.HTTPConnection("127.0.0.1", s3.ports["s3.port"])
        try:
            connection.request(request.method, path, request.body, dict(signed.headers))
            response = connection.getresponse()
            data = response.read()
        finally:
            connection.close()
        headers = {name: value for name, value in response.getheaders() if name != "Transfer-Encoding"}
        return response.status, headers | ({} if request.method == "HEAD" else {"Content-Length": len(data)}), data

    def log_message(self, *_):
        pass
