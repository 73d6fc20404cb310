"""Other tools, and an earlier release of this one, each installed in a folder of its own."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path

RELEASE = "feb9494"
_CHECKOUT = Path(__file__).parents[2]


def python_with(tool: str, work: Path) -> Path:
    """The interpreter of a virtual environment that has the tool, which is made at first use."""
    home = work / tool
    finished = home / "installed"
    if not finished.exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        _INSTALLERS[tool](home)
        finished.touch()
    return home / "bin" / "python"


def _pip(home: Path, *arguments: object) -> None:
    command = [home / "bin" / "python", "-I", "-m", "pip", "install", "--quiet", *arguments]
    subprocess.run(list(map(str, command)), check=True)


def _release(home: Path) -> None:
    """With our versions of its dependencies, so that only this package differs."""
    ours = {f"{x.name}=={x.version}" for x in distributions() if x.name != "sqlgcomp"}
    with tempfile.TemporaryDirectory() as folder:
        source, versions = Path(folder, "sqlgcomp.tar.gz"), Path(folder, "versions.txt")
        archive = ["git", "archive", "--prefix=sqlgcomp/", "--output", source, RELEASE]
        subprocess.run(archive, cwd=_CHECKOUT, check=True)
        versions.write_text("\n".join(ours))
        _pip(home, source, "--constraint", versions)


def _pygformula(home: Path) -> None:
    _pip(home, "pygformula==1.2.0", "pyarrow")
    # It wants a screen, and lacks a file that it imports.
    (package,) = home.glob("lib/*/site-packages/pygformula")
    plot = package / "plot.py"
    plot.write_text(plot.read_text().replace("Qt5Agg", "Agg"))
    (package / "version.py").write_text('__version__ = "1.2.0"\n')


def _pyseqtarget(home: Path) -> None:
    _pip(home, "pySEQTarget==0.14.3")


_INSTALLERS: dict[str, Callable[[Path], None]] = {
    "release": _release,
    "pygformula": _pygformula,
    "pyseqtarget": _pyseqtarget,
}
