// Which two specimens are shown, and the mean shape. viewer.py packs the data.
(() => {
  const byId = (id) => document.getElementById(id);
  if (!document.createElement("canvas").getContext("webgl")) {
    byId("viewer").textContent = "The 3D view needs WebGL, which this browser has switched off.";
    return;
  }
  const scene = JSON.parse(byId("scene").textContent);
  const sides = ["left", "right"];
  const panes = linkedPanes([...sides, ...(scene.mean ? ["mean"] : [])].map(byId), Math.max(...scene.reach));
  const heatMap = document.querySelector("[data-order]");
  const order = heatMap?.dataset.order.split(" ").map(Number);
  const FAR = 0.1;
  // A doubt may ask for another pose of the right specimen, or point at a landmark.
  let focus = {};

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

  function distanceColours([x, y, z], [u, v, w]) {
    const stride = Math.ceil(u.length / 8000);
    return Array.from(x, (_, at) => {
      let least = FAR ** 2;
      for (let k = 0; k < u.length; k += stride) {
        least = Math.min(least, (x[at] - u[k]) ** 2 + (y[at] - v[k]) ** 2 + (z[at] - w[k]) ** 2);
      }
      return `hsl(${Math.round(225 * (1 - Math.sqrt(least) / FAR))},75%,55%)`;
    });
  }

  function traces(specimen, [x, y, z], marks, colours = placeColours(specimen)) {
    const [i, j, k] = thirds(new Uint16Array(bytes(specimen.faces).buffer));
    const lighting = { ambient: 0.7, diffuse: 0.55, specular: 0.1, vertexnormalsepsilon: 1e-18, facenormalsepsilon: 1e-18 };
    const surface = i.length
      ? { type: "mesh3d", i, j, k, vertexcolor: colours, lighting }
      : { type: "scatter3d", mode: "markers", marker: { color: colours, size: 2 } };
    return [
      { ...surface, x, y, z, hoverinfo: "skip" },
      {
        type: "scatter3d", mode: "markers", x: marks[0], y: marks[1], z: marks[2],
        text: labels, hoverinfo: "text", marker: { size: 4, color: "#111" },
      },
    ];
  }

  function drawPair() {
    const pair = chosen();
    const specimens = pair.map((at) => scene.specimens[at]);
    const places = specimens.map(({ vertices }) => unpacked(vertices));
    if (focus.pose) {
      const [m, [x, y, z]] = [focus.pose.split(" ").map(Number), places[1]];
      places[1] = [0, 1, 2].map((k) => x.map((_, at) => m[k] + m[3 + k] * x[at] + m[6 + k] * y[at] + m[9 + k] * z[at]));
    }
    mark(pair);
    return sides.map((side, at) => {
      const { landmarks } = specimens[at];
      const [x, y, z] = landmarks.map((axis) => axis[focus.landmark]);
      const notes = x == null ? [] : [{ x, y, z, text: labels[focus.landmark], arrowcolor: "#d00", bgcolor: "white" }];
      if (notes.length) panes.face([x, y, z]);
      const colours = byId("colours").value === "distance" ? distanceColours(places[at], places[1 - at]) : undefined;
      return panes.draw(byId(side), traces(specimens[at], places[at], landmarks, colours), notes);
    });
  }

  function mark([left, right]) {
    for (const item of document.querySelectorAll("[data-show]")) {
      item.classList.toggle("chosen", Number(item.dataset.show.split(" ").at(-1)) === right);
    }
    const distance = distances?.[left * scene.specimens.length + right];
    const value = distances ? `Distance: ${Number.isNaN(distance) ? "not measured" : distance.toPrecision(3)}.` : "";
    const posed = focus.pose ? "This is the pair's own pose, and not the one in the results." : "";
    byId("chosen").textContent = [posed, value, scene.cards[right]].join(" ").trim();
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
    byId("amount-shown").textContent = amount.toFixed(1);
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
    byId(`${side}-name`).addEventListener("change", () => show(chosen()));
  }
  byId("colours").addEventListener("change", drawPair);
  byId("reset").addEventListener("click", panes.reset);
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
  const drawn = show([scene.reference === 0 ? 1 : 0]);
  if (scene.mean) {
    for (const id of ["component", "amount"]) byId(id).addEventListener("input", drawMean);
    drawn.push(drawMean());
  }
  Promise.all(drawn).then(() => (document.body.dataset.ready = "true"));
})();
