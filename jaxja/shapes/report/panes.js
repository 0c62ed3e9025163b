// 3D panes that share one camera, which the mouse, a finger and the keyboard all move.
"use strict";
function linkedPanes(panes, longest) {
  // The eye is measured from the centre, which is a place on the specimens.
  const home = { eye: [0, -0.4, 1.15], up: [0, 1.15, 0.4], centre: [0, 0, 0] };
  const CLOSE = 0.55;
  let { eye, up, centre } = home;

  const scaled = (v, factor) => v.map((x) => x * factor);
  const unit = (v) => scaled(v, 1 / Math.hypot(...v));
  const cross = (a, b) => [0, 1, 2].map((k) => a[(k + 1) % 3] * b[(k + 2) % 3] - a[(k + 2) % 3] * b[(k + 1) % 3]);
  const toward = (v, way, angle) => v.map((x, k) => x * Math.cos(angle) + way[k] * Math.sin(angle));
  const named = ([x, y, z]) => ({ x, y, z });
  const sizeOf = (pane) => Math.min(1, pane.clientWidth / pane.clientHeight);

  function camera(pane) {
    const middle = scaled(centre, sizeOf(pane) / (2 * longest));
    return { eye: named(eye.map((x, k) => x + middle[k])), up: named(up), center: named(middle) };
  }

  let waiting = false;
  function look(newEye, newUp, newCentre = centre) {
    [eye, up, centre] = [newEye, newUp, newCentre];
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      for (const pane of panes) Plotly.update(pane, {}, { "scene.camera": camera(pane) });
    });
  }

  function turn(across, down) {
    const front = toward(unit(eye), unit(cross(up, eye)), -across);
    look(scaled(toward(front, unit(up), down), Math.hypot(...eye)), toward(unit(up), front, -down));
  }

  const zoom = (factor) => look(scaled(unit(eye), Math.min(4, Math.max(0.3, Math.hypot(...eye) / factor))), up);

  function pan(across, down) {
    const [right, above, step] = [unit(cross(up, eye)), unit(up), 0.5 * longest * Math.hypot(...eye)];
    look(eye, up, centre.map((x, k) => x + step * (down * above[k] - across * right[k])));
  }

  // Look along a normal: at the whole specimen, or close up at a place.
  function face(normal, place) {
    const side = [up, home.eye].map((v) => cross(v, normal)).find((v) => Math.hypot(...v) > 0.1);
    if (side) look(scaled(unit(normal), place ? CLOSE : Math.hypot(...home.eye)), unit(cross(normal, side)), place ?? home.centre);
  }

  function listen(pane) {
    const pointers = new Map();
    const span = ([a, b]) => Math.hypot(a.x - b.x, a.y - b.y);
    pane.addEventListener("pointerdown", (event) => {
      pointers.set(event.pointerId, event);
      pane.setPointerCapture(event.pointerId);
      pane.focus({ preventScroll: true });
    });
    pane.addEventListener("pointermove", (event) => {
      const [last, before] = [pointers.get(event.pointerId), [...pointers.values()]];
      if (!last) return;
      pointers.set(event.pointerId, event);
      const [across, down] = [(event.x - last.x) / 100 / pointers.size, (event.y - last.y) / 100 / pointers.size];
      if (pointers.size === 2) zoom(span([...pointers.values()]) / (span(before) || 1));
      (pointers.size === 2 || event.shiftKey ? pan : turn)(across, down);
    });
    for (const name of ["pointerup", "pointercancel"]) pane.addEventListener(name, (event) => pointers.delete(event.pointerId));
    // Plotly would keep every turn of the wheel from the page.
    pane.addEventListener("wheel", (event) => {
      event.stopPropagation();
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      zoom(event.deltaY < 0 ? 1.15 : 1 / 1.15);
    }, { capture: true, passive: false });
    pane.addEventListener("keydown", (event) => {
      const step = arrowOf(event);
      const factor = { "+": 1.15, "=": 1.15, "-": 1 / 1.15 }[event.key];
      if (step) (event.shiftKey ? pan : turn)(0.2 * step[0], 0.2 * step[1]);
      else if (factor && !event.ctrlKey && !event.metaKey) zoom(factor);
    });
    // A printer gets nothing from WebGL, so it gets a still. Plotly.toImage would come too late.
    const still = Object.assign(new Image(), { className: "printed", alt: "" });
    pane.after(still);
    addEventListener("beforeprint", () => (still.src = pane._fullLayout.scene._scene.toImage("png")));
  }

  function draw(pane, data, annotations = []) {
    const layout = { camera: camera(pane), dragmode: false, annotations, aspectmode: "manual", aspectratio: {} };
    // Axes are cubes of one size, and wide enough that no pose or deformation is cut.
    const size = sizeOf(pane);
    for (const axis of "xyz") {
      layout[`${axis}axis`] = { visible: false, showspikes: false, range: [-2 * longest, 2 * longest] };
      layout.aspectratio[axis] = 2 * size;
    }
    const frame = { scene: layout, showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } };
    return Plotly.react(pane, data, frame, { displayModeBar: false, responsive: true, scrollZoom: false });
  }

  panes.forEach(listen);
  return { draw, face, reset: () => look(home.eye, home.up, home.centre) };
}

// The step of an arrow key, which then does not scroll the page.
function arrowOf(event) {
  const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  if (step) event.preventDefault();
  return step;
}
