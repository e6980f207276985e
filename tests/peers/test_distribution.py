"""Other ways to get and deploy it."""

import json

import kubernetes_validate
import pytest
import yaml

from support import AS_ROOT, BINARY, ROOT, TARGET, curl_status, run, tokens


def from_git(lab):
    """A repository of the working tree, so that uncommitted changes are tested too."""
    git = ["git", "--git-dir", lab.directory / "repository/.git", "--work-tree", ROOT]
    run("git", "init", lab.directory / "repository")
    run(*git, "add", "--all", cwd=ROOT)
    run(
        *git,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "--message",
        "snapshot",
    )
    return ["--git", f"file://{lab.directory}/repository", "tokengate"]


def from_package(lab):
    run(
        "cargo",
        "package",
        "--locked",
        "--allow-dirty",
        "--no-verify",
        "--target-dir",
        lab.directory,
        cwd=ROOT,
    )
    (crate,) = lab.directory.glob("package/*.crate")
    run("tar", "-xf", crate, cwd=lab.directory)
    return ["--path", lab.directory / crate.stem]


# Apart, the two would only wait for each other's lock.
@pytest.mark.xdist_group("cargo")
@pytest.mark.parametrize("source", [from_git, from_package])
def test_cargo_install_gives_a_binary_that_does_the_main_job(lab, echo, source):
    # The dev profile reuses the dependencies that `cargo test` built.
    install = ["cargo", "install", "--locked", "--debug", "--target-dir", TARGET, "--root", lab.directory]
    run(*install, *source(lab), cwd=lab.directory)
    run("rm", "-rf", "repository", *lab.directory.glob("tokengate-*"), cwd=lab.directory)
    gate = lab.gate(None, "--init", "--upstream", echo.url, binary=lab.directory / "bin/tokengate")
    assert curl_status(f"{gate.url}/x") == 401
    assert curl_status("--oauth2-bearer", gate.first_token(), f"{gate.url}/x") == 200
    assert curl_status(f"{gate.url}/auth/style.css") == 200


def test_the_kubernetes_manifests_fit_the_schemas_and_hold_a_valid_config(lab):
    manifests = list(yaml.safe_load_all((ROOT / "packaging/kubernetes/tokengate.yaml").read_text()))
    assert [each["kind"] for each in manifests] == ["Secret", "Deployment", "Service", "PodDisruptionBudget"]
    for manifest in manifests:
        kubernetes_validate.validate(manifest, "1.31", strict=True)
    (lab.directory / "tokengate.json").write_text(manifests[0]["stringData"]["config.json"])
    assert "token mode" in run(BINARY, "check", cwd=lab.directory).stdout


def test_a_full_disk_leaves_the_config_whole(lab):
    config = json.dumps({"auth": tokens("a")})
    script = f"""mount -t tmpfs -o size=64k none "$PWD" || exit; cd "$PWD"; echo '{config}' > c.json
        cat /dev/zero > filler 2>/dev/null; {BINARY} auth add-token --config c.json; echo $?; cat c.json; ls -A"""
    done = run(*AS_ROOT, "unshare", "--mount", "sh", "-c", script, cwd=lab.directory)
    assert done.stdout.splitlines() == ["1", config, "c.json", "filler"]
    assert "No space left" in done.stderr
