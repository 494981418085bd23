"""The product as a user installs it: outside the checkout, with no extras."""

import shutil
import subprocess
import sys
import zipfile

from tests.sites import REPOSITORY, Folder

FOLDERS = ("assets", "pipelines", "data_contracts", "sql")


def run(*command, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, check=False, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_wheel_is_whole_and_a_git_install_settles_the_demo(tmp_path):
    source, uv = tmp_path / "source", [sys.executable, "-m", "uv", "--quiet"]
    litter = shutil.ignore_patterns("__pycache__", "*.egg-info")
    for folder in ("src", *FOLDERS):
        shutil.copytree(REPOSITORY / folder, source / folder, symlinks=True, ignore=litter)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(REPOSITORY / name, source)
    package = source / "src/gridsettle"
    expected = {
        f"gridsettle/{path.relative_to(package).as_posix()}"
        for top in (package, *(package / folder for folder in FOLDERS))
        for path in top.rglob("*")
        if path.is_file()
    }
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, "init"), run(*git, "add", "."), run(*git, "commit", "-m", "source")

    run(*uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    assert {
        name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name
    } == expected

    run(*uv, "venv", "--python", sys.executable, tmp_path / "env")
    python = tmp_path / "env/bin/python"
    run(
        *uv,
        "pip",
        "install",
        "--python",
        python,
        "-c",
        REPOSITORY / "constraints.txt",
        f"git+{source.as_uri()}",
    )
    shutil.rmtree(source)
    assert (
        run(
            python,
            "-c",
            "from importlib.util import find_spec as f; print(f('pandapower'), f('assets'))",
            cwd=tmp_path,
        )
        == "None None\n"
    )
    assert "7 meters on 8 buses" in run(
        tmp_path / "env/bin/gridsettle", "demo", "my site", cwd=tmp_path
    )
    assert Folder(tmp_path / "my site").rows(
        "SELECT DISTINCT difference FROM billing.reconciliation"
    ) == [(0,)]
