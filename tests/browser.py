"""The system's Chromium, headless, with a record of all that a page does wrong."""

import asyncio
import contextlib

from playwright.async_api import async_playwright

from tests.needs import need_program


def need_chromium():
    return need_program("chromium", "chromium-browser", "google-chrome")


@contextlib.asynccontextmanager
async def opened(url, height=900):
    """On leaving, asserts that the page logged no error and asked nothing of anyone else."""
    program = need_chromium()
    own = ("data:", "blob:", url)
    problems = []

    async def guard(route):
        if route.request.url.startswith(own):
            await route.continue_()
        else:
            problems.append(f"a request for {route.request.url}")
            await route.abort()

    async with async_playwright() as playwright:
        no_names = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = await playwright.chromium.launch(executable_path=program, args=[no_names])
        page = await browser.new_page(viewport={"width": 1200, "height": height})
        page.set_default_timeout(120_000)
        page.on("console", lambda said: said.type == "error" and problems.append(said.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: problems.append(f"a dialog: {dialog.message}"))
        await page.route("**/*", guard)
        await page.goto(url)
        yield page
        await browser.close()
    assert problems == []


@contextlib.asynccontextmanager
async def opened_report(path, height=900):
    async with opened(path.resolve().as_uri(), height) as page:
        await page.wait_for_selector("body[data-drawn]")
        yield page


WIDTHS = (1200, 390)
_UNREADABLE = """() => {
  const shown = [...document.body.querySelectorAll('*')].filter((e) => e.checkVisibility());
  const words = shown.filter((e) => [...e.childNodes].some((n) => n.nodeValue?.trim()));
  const scrolls = (e) => e === document.documentElement || getComputedStyle(e).overflowX === 'auto';
  const cut = (e) => {
    const { left, right } = e.getBoundingClientRect();
    const chart = e.closest('svg').getBoundingClientRect();
    return left < chart.left - 1 || right > chart.right + 1;
  };
  return Object.entries({
    'sideways': [document.documentElement, ...shown].filter(
      (e) => scrolls(e) && e.scrollWidth > e.clientWidth + 1),
    'small': words.filter((e) => parseFloat(getComputedStyle(e).fontSize) < 11),
    'cut off': words.filter((e) => e.matches('text') && cut(e)),
    'backticks': words.filter((e) => e.textContent.includes('`')),
    'narrow chart': shown.filter(
      (e) => e.matches('.nsewdrag, .plot') && e.getBoundingClientRect().width < 250),
  }).flatMap(([fault, found]) => found.map((e) => `${fault}: ${e.outerHTML.slice(0, 200)}`));
}"""


async def assert_readable(page):
    """At the present width, once the charts have followed it."""
    for _ in range(40):
        if not (faults := await page.evaluate(_UNREADABLE)):
            return
        await asyncio.sleep(0.25)
    raise AssertionError("\n".join(faults[:10]))


async def each_width(page):
    """Yields at a desk's width and at a phone's. After each, the page must be readable."""
    for width in WIDTHS:
        await page.set_viewport_size(page.viewport_size | {"width": width})
        yield width
        await assert_readable(page)
