"""MkDocs hooks that build the site from pages that are written to be read in a checkout."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
OUTSIDE_DOCS = {
    ROOT / "README.md": "index.md",
    ROOT / "CHANGELOG.md": "changelog.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
}
LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:)([^)#]+)(#[^)]*)?\)")


def _in_site(path: Path) -> str | None:
    """A file's address in the site, if it has one."""
    return path.relative_to(DOCS).as_posix() if path.is_relative_to(DOCS) else OUTSIDE_DOCS.get(path)


def on_config(config: MkDocsConfig) -> None:
    """Take the navigation from the README's table of pages. A page that it omits fails a strict build."""
    table = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    pages = re.findall(r"^\| \[([^\]]+)\]\(([^)]+)\)", table, re.MULTILINE)
    config.nav = [{"Home": "index.md"}, *({title: _in_site(ROOT / path)} for title, path in pages)]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages at the top of the checkout."""
    for path, address in OUTSIDE_DOCS.items():
        files.append(File.generated(config, address, abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point links at the site's pages. A link to source code, which the site lacks, becomes its text."""
    folder = Path(str(page.file.abs_src_path)).parent

    def relink(link: re.Match[str]) -> str:
        text, path, anchor = link[1], (folder / link[2]).resolve(), link[3] or ""
        if address := _in_site(path):
            return f"[{text}]({address}{anchor})"
        return text if path.exists() else link[0]  # MkDocs then reports it

    return LINK.sub(relink, markdown)
