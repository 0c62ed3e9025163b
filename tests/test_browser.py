"""The reports in Chromium, with the network off."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.shapes.examples import write_collection

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;<!--<script>.ply"
QUICK = {"method": "quick", "points": 12, "refine": 80}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    meshes, _ = write_collection(folder := tmp_path_factory.mktemp("reports"), each=2)
    (meshes / "ridged-2.ply").rename(meshes / HOSTILE)
    return folder


@pytest.fixture
def opened():
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    problems = []
    with sync_playwright() as driver:
        flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        browser = driver.chromium.launch(executable_path=program, args=flags)
        page = browser.new_context(offline=True, viewport={"width": 1280, "height": 800}).new_page()
        # Only a guard against a hang: drawing without a GPU is slow on a busy machine.
        page.set_default_timeout(300_000)
        page.on("console", lambda said: said.type == "error" and problems.append(said.text))
        page.on("request", lambda asked: asked.url.startswith("http") and problems.append(asked))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda what: problems.append(what))

        def open_page(path):
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-ready]")
            return page

        yield open_page
        browser.close()
    assert problems == []


def test_clicks_and_the_slider_change_the_view_and_names_stay_text(folder, opened):
    names = shapes.match_collection(folder / "meshes", folder / "out", **QUICK).names
    page = opened(folder / "out" / "report.html")
    assert page.locator("#left-name option").all_text_contents() == names and HOSTILE in names
    seen = {page.locator("#viewer").screenshot()}
    cells = page.locator("[data-order]")
    cells.click(position={"x": cells.bounding_box()["width"] - 3, "y": 3})
    order = cells.get_attribute("data-order").split()
    assert [page.input_value(f"#{side}-name") for side in ("left", "right")] == [
        order[0],
        order[-1],
    ]
    seen.add(page.locator("#viewer").screenshot())
    page.locator(f'svg [data-show="{order[2]}"]').first.dispatch_event("click")
    assert page.input_value("#right-name") == order[2]
    seen.add(page.locator("#viewer").screenshot())
    before = page.locator("#mean").screenshot()
    page.locator("#amount").fill("3")
    assert len(seen) == 3 and page.locator("#mean").screenshot() != before
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")


def test_a_pair_turns_together(folder, opened):
    pair = (folder / "meshes" / name for name in ("ridged-1.ply", HOSTILE))
    shapes.match(*pair, out=folder / "pair", **QUICK)
    page = opened(folder / "pair" / "report.html")
    before = page.locator("#right").screenshot()
    page.locator("#left").hover()
    page.mouse.down()
    page.mouse.move(100, 200, steps=4)
    page.mouse.up()
    page.wait_for_function("() => document.getElementById('right').layout.scene.camera.eye.x !== 0")
    assert page.locator("#right").screenshot() != before


def test_landmarks_are_shown(folder, opened):
    template = [
        str(folder / name) for name in ("meshes/four-cusp-1.ply", "marks/four-cusp-1.mrk.json")
    ]
    words = ["landmarks", str(folder / "meshes"), "--template", *template, "--quick"]
    assert main([*words, "--points", "12", "--refine", "80", "--out", str(folder / "marked")]) == 0
    page = opened(folder / "marked" / "report.html")
    marks = page.evaluate("() => document.getElementById('right').data[1]")
    assert len(marks["x"]) == 8 and "cusp 1" in marks["text"]
