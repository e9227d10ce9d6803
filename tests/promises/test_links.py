"""Every relative link in the README and the manual leads to a file and a heading that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CITING = ("shared", "client", "services", "loadgen", "cli", "tests", "deploy")


def prose(page):
    """Without its code blocks, in which `#` begins a comment and not a heading."""
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose(page)):
        yield (page.parent / target).resolve() if target else page.resolve(), anchor


def test_links_and_anchors_resolve():
    broken = [
        f"{page.relative_to(ROOT)}: {linked.name}#{anchor}"
        for page in PAGES
        for linked, anchor in links(page)
        if not linked.exists() or (anchor and anchor not in anchors(linked))
    ]
    assert not broken, "\n".join(broken)


def test_every_page_is_linked_from_another():
    reached = {linked for page in PAGES for linked, _ in links(page) if linked != page.resolve()}
    assert [page.name for page in PAGES[1:] if page.resolve() not in reached] == []


def test_pages_that_the_code_cites_exist():
    files = [file for folder in CITING for file in (ROOT / folder).rglob("*.*")]
    sources = [file for file in files if file.suffix in (".py", ".yml", ".yaml", ".conf", ".service")]
    cited = {name for file in sources for name in re.findall(r"\bdocs/[\w/-]+\.md", file.read_text())}
    assert sorted(name for name in cited if not (ROOT / name).exists()) == []
