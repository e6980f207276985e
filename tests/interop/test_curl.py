"""The main job, as the README does it."""

import json

from support import curl, curl_status


def test_a_token_and_its_cookie_work_until_the_line_is_deleted(lab, echo):
    gate = lab.gate(None, "--init", "--upstream", echo.url)
    secret, jar = gate.first_token(), lab.directory / "jar"
    by_header = ["-H", f"Authorization: Bearer {secret}", f"{gate.url}/x"]
    by_cookie = ["-b", jar, f"{gate.url}/x"]

    assert curl(f"{gate.url}/api/v1/whoami") == '{"authenticated":false,"mode":"token"}'
    assert (curl_status(f"{gate.url}/x"), curl_status(*by_header)) == (401, 200)
    curl("-c", jar, "-X", "POST", "-d", json.dumps({"token": secret}), f"{gate.url}/api/v1/session")
    assert curl_status(*by_cookie) == 200

    gate.configure("\n".join(line for line in gate.file.read_text().splitlines() if "sha256:" not in line))
    gate.hang_up()
    assert (curl_status(*by_header), curl_status(*by_cookie)) == (401, 401)
