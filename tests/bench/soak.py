"""Requests, reloads, sign-ins, keys and streams for a while. Fails unless memory and descriptors stay flat.

Run it as: tests/bench/run --soak MINUTES
"""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import contenders
from support import Handler, Service, bearer, fresh_lab, token, tokens


class Events(Handler):
    def do_GET(self):
        if self.path != "/events":
            return self.reply("x" * 200)
        self.close_connection = True
        try:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            while True:
                self.wfile.write(b"data: x\n\n")
                time.sleep(0.1)
        except OSError:
            pass


def soak(minutes):
    with fresh_lab() as lab:
        keep_busy(lab, minutes)


def keep_busy(lab, minutes):
    def config(passing):
        session = {"max_age": "10s"}
        return {
            "server": {"state_dir": "state"},
            "auth": tokens(contenders.NAMES[7], passing, session=session),
        }

    gate = lab.gate(config("0"), "--upstream", Service(Events).url)
    steady, end, current = bearer(contenders.NAMES[7]), time.monotonic() + 60 * minutes, ["0"]

    def call(method, path, headers, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", gate.port, timeout=30)
        connection.request(method, path, body and json.dumps(body), headers)
        return connection.getresponse()

    def request(_):
        assert (call("GET", "/x", steady).status, call("GET", "/x", {}).status) == (200, 401)

    def rotate(count):
        gate.configure(config(str(count)))
        assert call("POST", "/api/auth/reload", steady).status == 200
        current[0] = str(count)

    def sign_in_and_mint(_):
        signed_in = call("POST", "/api/v1/session", {}, {"token": token(contenders.NAMES[7])})
        cookie = {"Cookie": signed_in.headers["Set-Cookie"].split(";")[0]}
        key = json.load(call("POST", "/api/auth/keys", cookie, {"name": "soak"}))
        assert call("DELETE", f"/api/auth/keys/{key['id']}", cookie).status == 200
        assert call("DELETE", "/api/v1/session", cookie).status == 200

    def stream_until_revoked(_):
        reply = call("GET", "/events", bearer(current[0]))
        try:
            while reply.read1(100) and time.monotonic() < end:
                pass
        except http.client.IncompleteRead:
            pass

    def repeat(work, pause):
        count = 0
        while time.monotonic() < end:
            work(count := count + 1)
            time.sleep(pause)
        return work.__name__, count

    jobs = [(request, 0.02)] * 4 + [(stream_until_revoked, 0.05)] * 8 + [(rotate, 1), (sign_in_and_mint, 0.5)]
    with ThreadPoolExecutor(len(jobs)) as pool:
        running, samples = [pool.submit(repeat, *job) for job in jobs], []
        while time.monotonic() < end - 5:
            time.sleep(5)
            samples.append(
                (gate.memory_mib("VmRSS"), len(list(Path(f"/proc/{gate.process.pid}/fd").iterdir())))
            )
    done = [each.result() for each in running]
    print({name: sum(count for other, count in done if other == name) for name, _ in done})
    third = len(samples) // 3
    peaks = [
        [max(figure) for figure in zip(*samples[start : start + third], strict=True)]
        for start in (0, third, 2 * third)
    ]
    print(
        "Peak of each third:",
        ", ".join(f"{memory:.1f} MiB and {descriptors} descriptors" for memory, descriptors in peaks),
    )
    assert peaks[2][0] <= peaks[1][0] + 2 and peaks[2][1] <= peaks[1][1] + 10
