"""The cases that come with coplan."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled_cases() -> dict[str, Path]:
    """The folder of each bundled case, by name."""
    installed = _PACKAGE / "datasets"
    root = installed if installed.is_dir() else _PACKAGE.parent / "datasets"
    return {settings.parent.name: settings.parent for settings in sorted(root.glob("*/case.toml"))}


def describe(folder: Path) -> str:
    """A bundled case in one sentence: the first paragraph of its README."""
    paragraphs = (folder / "README.md").read_text(encoding="utf-8").split("\n\n")
    return " ".join(paragraphs[1].split())
