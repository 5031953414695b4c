"""Calls a `reference-server --v1` with the PyPI package ash-protocol: v1_client.py URL."""

import json
import sys
import urllib.error
import urllib.request

from ash import normalize_binding
from ash.client import AshClient

JSON, FORM = "application/json", "application/x-www-form-urlencoded"
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def post(path, body, headers):
    try:
        with opener.open(urllib.request.Request(sys.argv[1] + path, body.encode(), headers)) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def sign(path, payload, content_type=JSON):
    binding = normalize_binding("POST", path)
    context = json.loads(post("/ash/context", json.dumps({"binding": binding}), {"Content-Type": JSON})[1])
    headers = AshClient().build_headers(
        context["contextId"], context["mode"], binding, payload, content_type, context["nonce"]
    )
    return {**headers, "Content-Type": content_type}


def expect(status, path, body, headers):
    answer = post(path, body, headers)
    if answer[0] != status:
        sys.exit(f"{path} {body}: expected {status}, got {answer}")


order = {"z": [1, 2.5, None, True], "amount": 100.0, "name": "cafe\u0301 \U0001f600\n"}
headers = sign("/api/echo", order)
expect(460, "/api/echo", json.dumps({**order, "amount": 1}), headers)
expect(461, "/api/echo/other", json.dumps(order), headers)
expect(200, "/api/echo", json.dumps(order), headers)
expect(452, "/api/echo", json.dumps(order), headers)

path = "/api/echo/caf%c3%a9/?page=2"
expect(200, path, json.dumps(order), sign(path, order))
form = "b=x+y&a=2&a=1&c=%2B*"
expect(200, "/api/echo", form, sign("/api/echo", form, FORM))

# This client leaves null members out of its proof, so a body must leave them out too.
headers = sign("/api/echo", {"a": 1, "admin": None})
expect(460, "/api/echo", '{"a":1,"admin":null}', headers)
expect(200, "/api/echo", '{"a":1}', headers)
