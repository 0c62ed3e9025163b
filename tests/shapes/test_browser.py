"""The reports in Chromium, with the network off."""

import base64
import io
import itertools
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.shapes.collection import matcher
from jaxja.shapes.examples import crown, write_collection
from jaxja.shapes.surface.cleaning import face_areas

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
    page.locator("tr[data-landmark]").last.dispatch_event("click")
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


def _scene(page, side="right"):
    return page.evaluate(f"document.getElementById('{side}').layout.scene")


def test_a_pair_has_a_verdict_proofs_a_scale_its_largest_difference_and_its_rival(folder, opened):
    rng = np.random.default_rng(0)
    vertices, faces = tooth = crown("ridged", rng)
    bump = 0.3 * np.exp(-np.square(vertices[:, :2] - [0.6, 0.3]).sum(1) / 0.02)
    dented = vertices - bump[:, None] * [0, 0, 1], faces
    found = shapes.match(tooth, dented, out=folder / "dent", points=16, refine=80)
    page = opened(folder / "dent" / "report.html")
    assert found.verdict == "ok" and "looks sound: B lies on A" in page.inner_text("#verdict")
    assert f"at least {found.margin:.1%} more" in (text := page.inner_text("body"))
    assert "Not proven" in text and page.locator("#bar").is_visible()
    notes = [
        note for side in ("left", "right") for note in _scene(page, side).get("annotations", [])
    ]
    depth = float(notes[0]["text"].split("<br>")[1]) * np.sqrt(face_areas(*tooth).sum())
    assert len(notes) == 1 and 0.15 < depth < 0.31
    places = (
        page.evaluate(f"document.getElementById('{s}').data[0].x[0]") for s in ("right", "rival")
    )
    assert abs(np.subtract(*places)) > 1e-3


def test_a_pair_with_two_poses_is_not_called_sound(folder, opened):
    def saddle(seed):
        vertices, faces = crown("ridged", np.random.default_rng(seed))
        x, y = vertices[:, 0], vertices[:, 1] / (0.9 - 0.12 * vertices[:, 0])
        return np.column_stack([x, y, (1 + seed / 20) * (0.4 * x * x - 0.6 * y * y)]), faces

    options = {"points": 16, "refine": 80, "partial": False}
    found = shapes.match(saddle(0), saddle(2), out=folder / "saddle", **options)
    assert "fits about as well" in found.verdict
    assert "Check the match of B to A" in opened(folder / "saddle" / "report.html").inner_text(
        "#verdict"
    )


def test_a_study_opens_close_up_on_its_most_doubtful_landmark_and_names_a_missing_one(
    tmp_path, opened
):
    meshes, _ = write_collection(tmp_path, each=2)
    words = ["landmarks", meshes, "--quick", "--points", "12", "--refine", "80"]
    for n in (1, 2):
        marks = shapes.read_landmarks(path := tmp_path / "marks" / f"four-cusp-{n}.mrk.json")
        marks.points[2], marks.points[5] = marks.points[2 + (n == 2)], np.nan
        shapes.write_landmarks(path, marks.points, marks.names)
        words += ["--template", meshes / f"four-cusp-{n}.ply", path]
    assert main([*map(str, words), "--out", str(tmp_path / "out")]) == 0
    page = opened(tmp_path / "out" / "report.html")
    rows, scene = page.locator("#landmarks tr[data-landmark]"), _scene(page)
    cells = rows.first.locator("td").all_text_contents()
    assert cells[0] == scene["annotations"][0]["text"] == "cusp 3" and rows.count() == 8
    assert page.locator("#right-name option:checked").inner_text() == cells[2]
    assert cells[2] in page.inner_text("#verdict")
    eye, centre = (
        np.array([scene["camera"][k][axis] for axis in "xyz"]) for k in ("eye", "center")
    )
    assert np.linalg.norm(eye - centre) < 0.6 and centre.any() and (eye - centre)[2] > 0
    page.locator("#right").press("Shift+ArrowLeft")
    page.wait_for_function("x => right.layout.scene.camera.center.x !== x", arg=centre[0])
    rows.filter(has_text="back").click()
    assert "back is missing" in page.inner_text("#chosen")


def test_on_a_phone_the_view_leaves_room_and_names_stay_legible(folder, opened):
    found = shapes.match_collection(folder / "meshes", folder / "out", **QUICK)
    page = opened(folder / "out" / "report.html")
    page.set_viewport_size({"width": 390, "height": 800})
    (row := page.locator("tr[data-show]").first).focus()
    page.evaluate("document.activeElement.scrollIntoView()")
    view = page.locator("#viewer").bounding_box()
    assert view["height"] < 800 / 3 and 0 <= view["y"] < row.bounding_box()["y"] - view["height"]
    names = page.locator("svg text").filter(has_text=found.names[1])
    assert min(name.bounding_box()["height"] for name in names.all()) >= 10
    page.locator("#amount").fill("2")
    assert "2 standard deviations along PC1" in page.inner_text("#mean-caption")
