"""Take the manual's pictures of the report: python docs/screenshots.py DIR DIR

The folders are the results of gas-electric-6 and of new-england.
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

IMAGES, HEIGHT = Path(__file__).parent / "images", 770


def save(picture: Image.Image, name: str) -> None:
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(IMAGES / name, optimize=True)


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1040, "height": 1000})
    small, regional = ((Path(folder) / "report.html").resolve().as_uri() for folder in sys.argv[1:])
    page.goto(small)
    opening = page.screenshot(clip={"x": 0, "y": 20, "width": 1040, "height": HEIGHT})
    page.goto(regional)
    page.wait_for_selector("body[data-ready]")
    network = page.locator("#map").screenshot()
    page.evaluate("""() => Plotly.Fx.hover('map', [{
        curveNumber: byId('map').data.findIndex((trace) => trace.name === 'gas node'),
        pointNumber: places.name.filter((_, i) => places.side[i] === 'nodes').indexOf('Essex')}])""")
    save(Image.open(io.BytesIO(page.locator("figure:has(#map)").screenshot())).convert("RGB"), "map.png")

left, right = (Image.open(io.BytesIO(part)) for part in (opening, network))
both = Image.new("RGB", (left.width + right.width, HEIGHT), "white")
both.paste(left)
both.paste(right, (left.width, (HEIGHT - right.height) // 2))
save(both, "report.png")
