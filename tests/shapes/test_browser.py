"""The reports in Chromium, with the network off."""

import base64
import io
import itertools
import shutil

import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.shapes.collection import matcher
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
        page = browser.new_context(
            offline=True, has_touch=True, viewport={"width": 1280, "height": 800}
        ).new_page()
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


def _eyes(page):
    return [
        page.evaluate(f"() => document.getElementById('{s}').layout.scene.camera.eye")
        for s in ("left", "right")
    ]


def test_touch_keyboard_wheel_back_saving_and_printing(folder, opened):
    found = shapes.match_collection(folder / "meshes", folder / "out", **QUICK)
    page = opened(folder / "out" / "report.html")
    home, chosen = _eyes(page)[0], page.input_value("#right-name")
    assert "matching" in page.inner_text("#verdict")

    def moved(action):
        page.click("#reset")
        page.wait_for_function(
            "() => document.getElementById('right').layout.scene.camera.eye.z === 1.15"
        )
        action()
        page.wait_for_function(
            "() => document.getElementById('right').layout.scene.camera.eye.z !== 1.15"
        )
        left, right = _eyes(page)
        assert left == right != home

    def drag():
        box, session = page.locator("#left").bounding_box(), page.context.new_cdp_session(page)
        for kind, offset in (
            ("touchStart", 40),
            ("touchMove", 70),
            ("touchMove", 110),
            ("touchEnd", 0),
        ):
            points = [{"x": box["x"] + offset, "y": box["y"] + 60}] * bool(offset)
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    moved(drag)
    moved(lambda: page.locator("#left").press("ArrowLeft"))
    moved(lambda: page.locator("#left").press("+"))
    page.locator("#left").hover()
    before = page.evaluate("() => scrollY")
    page.mouse.wheel(0, 200)
    page.wait_for_function("before => scrollY > before", arg=before)

    cells = page.locator("[data-order]")
    cells.click(position={"x": 3, "y": 3})
    cells.press("ArrowRight")
    row, column = map(int, cells.get_attribute("data-order").split()[:2])
    assert f"Distance: {found.distances[row, column]:#.3g}" in page.inner_text("#chosen")
    assert page.locator(f'.chosen[data-show="{column}"]').count() >= 4
    plain = page.locator("#right").screenshot()
    page.select_option("#colours", "distance")
    assert page.locator("#right").screenshot() != plain

    for kind, start in (("png", b"\x89PNG"), ("svg", b"<svg")):
        with page.expect_download() as saving:
            page.locator(f'[data-save="{kind}"]').first.click()
        assert saving.value.path().read_bytes().startswith(start)
    page.pdf()
    still = page.locator(".printed").first.get_attribute("src").partition(",")[2]
    assert imread(io.BytesIO(base64.b64decode(still)))[..., :3].std() > 0.05

    page.goto("about:blank")
    page.go_back()
    page.wait_for_selector("body[data-ready]")
    named = page.input_value("#right-name")
    assert named in (chosen, str(column)) and found.names[int(named)] in page.inner_text("#chosen")


def test_landmarks_are_shown_and_a_doubtful_one_is_named_and_turned_into_view(folder, opened):
    first, second = (folder / "marks" / f"four-cusp-{n}.mrk.json" for n in (1, 2))
    marks = shapes.read_landmarks(second)
    marks.points[0] = marks.points[3]
    shapes.write_landmarks(second, marks.points, marks.names)
    words = ["landmarks", folder / "meshes", "--quick", "--points", "12", "--refine", "80"]
    for n, path in enumerate((first, second), 1):
        words += ["--template", folder / "meshes" / f"four-cusp-{n}.ply", path]
    assert main([*map(str, words), "--out", str(folder / "marked")]) == 0
    page = opened(folder / "marked" / "report.html")
    shown = page.evaluate("() => document.getElementById('right').data[1]")
    assert len(shown["x"]) == 8 and "cusp 1" in shown["text"]
    scene = "document.getElementById('right').layout.scene"
    before = page.evaluate(f"{scene}.camera.eye")
    page.locator("button[data-landmark]").first.dispatch_event("click")
    after = page.evaluate(f"({{eye: {scene}.camera.eye, note: {scene}.annotations[0].text}})")
    assert after["note"] == "cusp 1" and after["eye"] != before


def test_a_pair_that_disagreed_is_shown_in_its_own_pose(folder, opened, monkeypatch):
    fit_pairs, calls = matcher.fit_pairs, itertools.count()

    def first_one_turned(*arguments):
        (fit,) = fit_pairs(*arguments)
        turned = fit.motion._replace(rotation=fit.motion.rotation * [-1, 1, -1])
        return [fit if next(calls) else fit._replace(motion=turned)]

    monkeypatch.setattr(matcher, "fit_pairs", first_one_turned)
    shapes.match_collection(folder / "meshes", folder / "turned", **QUICK)
    page = opened(folder / "turned" / "report.html")
    page.locator("button[data-pose]").first.dispatch_event("click")
    place = "document.getElementById('right').data[0].x[0]"
    own = page.evaluate(place)
    assert "own pose" in page.locator("#chosen").text_content()
    page.locator("#right-name").dispatch_event("change")
    assert page.evaluate(place) != own
