import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import mfbo

NASTY = "<img src=x onerror=alert(1)> $\\frac{ {{7*7}}"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    bounds = {NASTY: (0, 1), "skin": mfbo.Categorical(["</td>", "_steel"])}
    campaign = mfbo.Campaign(
        bounds,
        [0.1, 1],
        9,
        levels=["<b>", "fine"],
        objective="dr<a>g",
        constraints={"lift": (0.25, None)},
        model="ar1",
        seed=0,
    )
    for level, count in enumerate([9, 4]):
        for k in range(count):
            x = k / (count - 1)
            campaign.add([x, k % 2], level, [(10 + level) * x + 2, x])
    campaign.fail(campaign.ask()[0], "</pre><script>alert(1)</script>")
    path = tmp_path_factory.mktemp("report") / "report.html"
    campaign.result().report(path, title="<h1>Wing")
    return path


def test_a_report_stands_alone_and_users_text_stays_text(report):
    page = Page(report.read_text(encoding="utf-8"))
    sources = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert (len(sources), {source[:18] for source in sources}) == (7, {"data:image/svg+xml"})
    assert [tag for tag, _ in page.tags if tag in ("script", "b", "a", "h1")] == ["h1", "script"]
    for words in (NASTY, "</pre><script>alert(1)</script>", "<h1>Wing", "dr<a>g = 5.66667", "at least 0.25"):
        assert words in page.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_table_sorts_by_value_in_a_browser(report, tmp_path):
    """The page's own policy allows only its own script, so the clicks come from a copy without that policy."""
    text = re.sub("<meta http-equiv.*", "", report.read_text(encoding="utf-8"))
    clicks = "const h = table.tHead.rows[0].cells[5]; h.click(); h.click();"
    clicks += "document.title = [...table.tBodies[0].rows].map(r => r.cells[5].textContent)"
    (tmp_path / "copy.html").write_text(text.replace("</body>", f"<script>{clicks}</script></body>"), encoding="utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "copy.html").as_uri(),
    ]
    *values, empty = re.search("<title>(.*?)<", subprocess.check_output(command, text=True, timeout=120))[1].split(",")
    assert (list(map(float, values)), empty) == (sorted(map(float, values), reverse=True), "")


def test_a_campaign_without_runs_gets_a_report(tmp_path):
    mfbo.Campaign([(0, 1)], [0.1, 1], 9).result().report(tmp_path / "empty.html")
    assert "There is none yet" in (tmp_path / "empty.html").read_text(encoding="utf-8")
