"""Calls the API of api.rs through the proxy at the given URL, with no ASH code."""

import sys

import requests
from urllib3.util import Retry

PROXY = sys.argv[1]
runs = 0


def call(session, method, path, *, will_run=True, **options):
    global runs
    runs += will_run
    return session.request(method, PROXY + path, timeout=60, **options)


def new_session():
    """A session that retries a write after any status for which that is usual."""
    session = requests.Session()
    session.trust_env = False
    retry = Retry(3, allowed_methods=None, status_forcelist=[408, 429, 500, 502, 503, 504])
    session.mount("http://", requests.adapters.HTTPAdapter(max_retries=retry))
    return session


ann, bob = new_session(), new_session()

order = {"note": "é", "amount": 10.0}
assert call(ann, "POST", "/api/bytes", json=order).text == '{"note": "\\u00e9", "amount": 10.0}'
assert call(ann, "POST", "/api/bytes", data={"b": "x y", "a": "1+1"}).text == "b=x%20y&a=1%2B1"
assert call(ann, "GET", "/api/echo", params={"q": "x y"}).json()["target"] == "/api/echo?q=x%20y"

photo = bytes(range(256)) * 4096
assert photo in call(ann, "POST", "/api/bytes", files={"photo": ("a.png", photo)}).content
assert call(ann, "PUT", "/api/bytes", data=iter([b"in ", b"chunks"])).text == "in chunks"

too_large = call(ann, "POST", "/api/bytes", data=photo * 30, will_run=False)
assert (too_large.status_code, too_large.json()["mayHaveRun"]) == (413, False)

call(ann, "POST", "/api/sign-in", data="ann")
call(bob, "POST", "/api/sign-in", data="bob")
for session, name in [(ann, "ann"), (bob, "bob")]:
    assert f"session={name}" in call(session, "GET", "/api/echo").json()["headers"]["cookie"]

with call(ann, "GET", "/api/events", stream=True) as events:
    assert next(events.iter_lines(chunk_size=None)) == b"data: 0"

assert call(ann, "POST", "/api/bytes", json=order, headers={"x-lose-once": "connection"}).json() == order
for loss in ["504", "connection"]:
    lost = call(ann, "POST", "/unkept/bytes", json=order, headers={"x-lose": loss})
    assert (lost.status_code, lost.json()["mayHaveRun"]) == (452, True)

print(f"{runs} handlers should have run")
