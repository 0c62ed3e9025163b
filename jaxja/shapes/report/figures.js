// The buttons that save a chart.
document.addEventListener("click", async (event) => {
  const format = event.target.dataset.save;
  if (!format) return;
  const svg = event.target.closest("figure").querySelector("svg").cloneNode(true);
  const { width, height } = svg.viewBox.baseVal;
  for (const [name, value] of Object.entries({ width, height, style: "background:white" })) svg.setAttribute(name, value);
  let href = URL.createObjectURL(new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" }));
  if (format === "png") {
    const image = Object.assign(new Image(), { src: href });
    await image.decode();
    const scale = Math.min(3, 8000 / Math.max(width, height));
    const canvas = Object.assign(document.createElement("canvas"), { width: scale * width, height: scale * height });
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    href = canvas.toDataURL();
  }
  Object.assign(document.createElement("a"), { href, download: `${svg.ariaLabel}.${format}` }).click();
});
