// Normals of a mesh, and distances between two. Places are three arrays, one for each axis.
function normalsOf(places, faces) {
  const normals = places.map((axis) => new Float32Array(axis.length));
  faces[0].forEach((_, face) => {
    const [a, b, c] = faces.map((corners) => corners[face]);
    const [u, v] = [b, c].map((corner) => places.map((axis) => axis[corner] - axis[a]));
    const n = [0, 1, 2].map((k) => u[(k + 1) % 3] * v[(k + 2) % 3] - u[(k + 2) % 3] * v[(k + 1) % 3]);
    // The faces of a scan need not all turn one way.
    for (const corner of [a, b, c]) {
      const sign = n[0] * normals[0][corner] + n[1] * normals[1][corner] + n[2] * normals[2][corner] < 0 ? -1 : 1;
      for (let k = 0; k < 3; k++) normals[k][corner] += sign * n[k];
    }
  });
  return normals;
}

function nearestOf([x, y, z], [u, v, w], stride = 1) {
  let [nearest, least] = [0, Infinity];
  for (let at = 0; at < x.length; at += stride) {
    const square = (x[at] - u) ** 2 + (y[at] - v) ** 2 + (z[at] - w) ** 2;
    if (square < least) [nearest, least] = [at, square];
  }
  return nearest;
}

// From each place to the nearest of some small discs, which stand for the other surface.
function distancesTo(places, other, faces) {
  const stride = Math.ceil(other[0].length / 8000);
  const [normals, radius] = [normalsOf(other, faces), Math.sqrt(stride / other[0].length)];
  return places[0].map((_, at) => {
    const place = places.map((axis) => axis[at]);
    const near = nearestOf(other, place, stride);
    const [offset, normal] = [place.map((v, k) => v - other[k][near]), normals.map((axis) => axis[near])];
    const [length, size] = [Math.hypot(...offset), Math.hypot(...normal)];
    if (!size) return length;
    const height = offset.reduce((sum, v, k) => sum + v * normal[k], 0) / size;
    return Math.hypot(height, Math.max(Math.sqrt(Math.max(length ** 2 - height ** 2, 0)) - radius, 0));
  });
}

// The normal at a place, on the side from which less of the surface is in the way.
function sightOf(places, faces, place) {
  const near = nearestOf(places, place);
  const normal = faces[0].length ? normalsOf(places, faces).map((axis) => axis[near]) : place;
  const way = normal.map((v) => v / (Math.hypot(...normal) || 1));
  let hiding = 0;
  places[0].forEach((_, at) => {
    const offset = places.map((axis, k) => axis[at] - place[k]);
    const cosine = offset.reduce((sum, v, k) => sum + v * way[k], 0) / (Math.hypot(...offset) || 1);
    hiding += cosine ** 9;
  });
  return way.map((v) => (hiding > 0 ? -v : v));
}
