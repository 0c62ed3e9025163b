// Which two specimens are shown, and the mean shape. viewer.py packs the data.
(() => {
  const byId = (id) => document.getElementById(id);
  if (!document.createElement("canvas").getContext("webgl")) {
    byId("viewer").textContent = "The 3D view needs WebGL, which this browser has switched off.";
    return;
  }
  const scene = JSON.parse(byId("scene").textContent);
  const sides = ["left", "right"];
  const panes = linkedPanes([...sides, "rival", "mean"].map(byId).filter(Boolean), Math.max(...scene.reach));
  const heatMap = document.querySelector("[data-order]");
  const order = heatMap?.dataset.order.split(" ").map(Number);
  const MOST_NAMED = 30;
  // A doubt may ask for another pose of the right specimen, or point at a landmark.
  let focus = {};
  // The side from which the largest difference is seen, while the colours are distances.
  let largest;

  const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  const thirds = (all) => [0, 1, 2].map((k) => all.subarray((k * all.length) / 3, ((k + 1) * all.length) / 3));
  const unpacked = ({ step, data }) => thirds(Float32Array.from(new Int16Array(bytes(data).buffer), (v) => v * step));
  // Plotly reads tags in its labels.
  const labels = scene.labels.map((text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;"));

  const distances = scene.distances && new Float32Array(bytes(scene.distances).buffer);
  const chosen = () => sides.map((side) => Number(byId(`${side}-name`).value));

  function placeColours(specimen) {
    const rgb = bytes(specimen.colours);
    return Array.from({ length: rgb.length / 3 }, (_, at) => `rgb(${rgb.subarray(3 * at, 3 * at + 3)})`);
  }

  const facesOf = (specimen) => thirds(new Uint16Array(bytes(specimen.faces).buffer));

  // One scale for all panes, from 0 to the largest difference. page.css has the same colours.
  function showDistances(shown) {
    const each = shown.map(({ places }, at) => distancesTo(places, shown[+!at].places, facesOf(shown[+!at].specimen)));
    const worst = each.map((values) => values.reduce((best, v, at) => (v > values[best] ? at : best), 0));
    const most = worst.map((at, k) => each[k][at]);
    const [top, side] = [Math.max(...most, 1e-9), +(most[1] > most[0])];
    shown.forEach((one, k) => (one.colours = Array.from(each[k], (v) => `hsl(20,85%,${Math.round(92 - (62 * v) / top)}%)`)));
    const { places, specimen, notes } = shown[side];
    const place = places.map((axis) => axis[worst[side]]);
    const words = (value) => (value * scene.unit).toPrecision(2);
    notes.push(noteAt(place, `largest:<br>${words(most[side])}`));
    largest = sightOf(places, facesOf(specimen), place);
    byId("scale-top").textContent = words(top);
  }

  const noteAt = ([x, y, z], text) => ({ x, y, z, text, ax: 0, arrowcolor: "#0b5cad", bgcolor: "white", font: { size: 14 } });

  function traces(specimen, [x, y, z], marks, colours = placeColours(specimen)) {
    const [i, j, k] = facesOf(specimen);
    const lighting = { ambient: 0.7, diffuse: 0.55, specular: 0.1, vertexnormalsepsilon: 1e-18, facenormalsepsilon: 1e-18 };
    const surface = i.length
      ? { type: "mesh3d", i, j, k, vertexcolor: colours, lighting }
      : { type: "scatter3d", mode: "markers", marker: { color: colours, size: 2 } };
    return [
      { ...surface, x, y, z, hoverinfo: "skip" },
      {
        type: "scatter3d", mode: labels.length > MOST_NAMED ? "markers" : "markers+text", x: marks[0], y: marks[1], z: marks[2],
        text: labels, hoverinfo: "text", marker: { size: 4, color: "#111" }, textfont: { size: 12, color: "#111" },
      },
    ];
  }

  function posed([x, y, z], m) {
    return [0, 1, 2].map((k) => x.map((_, at) => m[k] + m[3 + k] * x[at] + m[6 + k] * y[at] + m[9 + k] * z[at]));
  }

  function drawPair() {
    const pair = chosen();
    const shown = [...pair, ...(scene.rival ? [1] : [])].map((at) => {
      const specimen = scene.specimens[at];
      return { specimen, places: unpacked(specimen.vertices), notes: [] };
    });
    if (focus.pose) shown[1].places = posed(shown[1].places, focus.pose.split(" ").map(Number));
    if (scene.rival) shown[2].places = posed(shown[2].places, scene.rival);
    mark(pair);
    byId("scale").hidden = byId("colours").value !== "distance";
    if (!byId("scale").hidden) showDistances(shown);
    for (const { specimen, places, notes } of shown) {
      const place = specimen.landmarks.map((axis) => axis[focus.landmark]);
      if (place[0] == null) continue;
      notes.push(noteAt(place, labels[focus.landmark]));
      panes.face(sightOf(places, facesOf(specimen), place), place);
    }
    return shown.map(({ specimen, places, colours, notes }, at) =>
      panes.draw(byId([...sides, "rival"][at]), traces(specimen, places, specimen.landmarks, colours), notes),
    );
  }

  function mark([left, right]) {
    for (const item of document.querySelectorAll("[data-show]")) {
      const { show, landmark } = item.dataset;
      item.classList.toggle("chosen", Number(show.split(" ").at(-1)) === right && (!landmark || landmark === focus.landmark));
    }
    const distance = distances?.[left * scene.specimens.length + right];
    const value = distances ? `Distance: ${Number.isNaN(distance) ? "not measured" : distance.toPrecision(3)}.` : "";
    const posed = focus.pose ? "This is the pair's own pose, and not the one in the results." : "";
    const absent = scene.specimens[right].landmarks[0][focus.landmark] === null;
    const missing = absent ? `${scene.labels[focus.landmark]} is missing on ${scene.specimens[right].name}.` : "";
    byId("chosen").textContent = [posed, missing, value, scene.cards[right]].join(" ").trim();
    if (!heatMap) return;
    const cell = heatMap.width.baseVal.value / order.length;
    byId("cursor").setAttribute("x", heatMap.x.baseVal.value + cell * order.indexOf(right));
    byId("cursor").setAttribute("y", cell * order.indexOf(left));
    byId("cursor").classList.add("placed");
  }

  function drawMean() {
    const component = byId("component").value;
    const amount = Number(byId("amount").value);
    const moved = (places, moves) =>
      places.map((axis, k) => axis.map((v, at) => (v === null ? null : v + amount * moves[k][at])));
    const { vertices, moves, landmarks, landmarkMoves } = scene.mean;
    const change = amount ? `, deformed by ${amount} standard deviations along PC${+component + 1}` : "";
    byId("mean-caption").textContent = `This is the mean shape${change}.`;
    const places = moved(unpacked(vertices), unpacked(moves[component]));
    return panes.draw(byId("mean"), traces(scene.specimens[scene.reference], places, moved(landmarks, landmarkMoves[component])));
  }

  function show(shown, newFocus = {}) {
    const pair = shown.length > 1 ? shown : [scene.reference, ...shown];
    sides.forEach((side, at) => (byId(`${side}-name`).value = pair[at]));
    focus = newFocus;
    return drawPair();
  }

  const showCell = (...ranks) => show(ranks.map((rank) => order[Math.max(0, Math.min(order.length - 1, Math.floor(rank)))]));

  function choose(event) {
    const target = event.target.closest("[data-show]");
    if (target) show(target.dataset.show.split(" "), target.dataset);
  }

  for (const side of sides) {
    scene.specimens.forEach(({ name }, at) => byId(`${side}-name`).add(new Option(name, at)));
    byId(`${side}-name`).addEventListener("change", () => show(chosen(), { landmark: focus.landmark }));
  }
  byId("colours").addEventListener("change", drawPair);
  byId("reset").addEventListener("click", panes.reset);
  byId("largest").addEventListener("click", () => panes.face(largest));
  document.addEventListener("click", choose);
  document.addEventListener("keydown", (event) => event.key === "Enter" && choose(event));
  heatMap?.addEventListener("click", (event) => {
    const box = heatMap.getBoundingClientRect();
    showCell((order.length * (event.clientY - box.top)) / box.height, (order.length * (event.clientX - box.left)) / box.width);
  });
  heatMap?.addEventListener("keydown", (event) => {
    const [step, [row, column]] = [arrowOf(event), chosen().map((at) => order.indexOf(at))];
    if (!step) return;
    showCell(row + step[1], column + step[0]);
    byId("cursor").scrollIntoView({ block: "nearest", inline: "nearest" });
  });
  byId("colours").value = scene.byDistance ? "distance" : "places";
  const first = document.querySelector("#landmarks [data-show]")?.dataset;
  const drawn = first ? show(first.show.split(" "), first) : show([scene.reference === 0 ? 1 : 0]);
  if (scene.byDistance) panes.face(largest);
  if (scene.mean) {
    for (const id of ["component", "amount"]) byId(id).addEventListener("input", drawMean);
    drawn.push(drawMean());
  }
  Promise.all(drawn).then(() => (document.body.dataset.ready = "true"));
})();
