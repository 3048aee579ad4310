"use strict";
const study = JSON.parse(document.getElementById("data").textContent);
const config = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
const look = {
  font: { family: "system-ui, sans-serif", size: 13, color: "#1c2430" },
  margin: { l: 10, r: 44, t: 30, b: 10 }, // room for the label of the last time
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
  // On a touch screen, a swipe must scroll the page.
  dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
  hoverlabel: { namelength: -1 },
};
const PRINT_WIDTH = 660;
const places = [...document.querySelectorAll(".figure")];
const timed = places.filter((_, k) => study.figures[k].timed);
const isDated = study.figures.some((figure) => figure.timed && figure.layout.xaxis.type === "date");
// Plotly would take a plain number for a local time.
const onAxis = (time) => (isDated ? new Date(time).toISOString().slice(0, 19) : time);

places.forEach((place, k) => {
  const { data, layout } = study.figures[k];
  const x = study.times.map(onAxis);
  const traces = timed.includes(place) ? data.map((trace) => ({ ...trace, x })) : data;
  Plotly.newPlot(place, traces, { ...look, height: 360, ...layout }, config);
});

function zoomTogether(place) {
  place.on("plotly_relayout", (change) => {
    const isReset = change["xaxis.autorange"];
    // Our own changes name the whole range, or are marked, so they do not come back.
    if (change.meta || !(isReset || "xaxis.range[0]" in change)) return;
    const same = isReset ? { "xaxis.autorange": true } : { "xaxis.range": [...place.layout.xaxis.range] };
    for (const other of timed) if (other !== place) Plotly.relayout(other, { ...same, meta: true });
  });
}
timed.forEach(zoomTogether);

function connectMap(map) {
  let isPicked = false;
  const bar = document.getElementById("picked");
  const show = startMap(map, look, config, (row) => {
    if (!isPicked) return;
    const x = onAxis(map.times[row]);
    const line = { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1.5, dash: "dot" } };
    for (const place of timed) Plotly.relayout(place, { shapes: [line] });
    bar.hidden = true;
  });
  isPicked = true;
  for (const place of timed) {
    place.on("plotly_click", ({ points }) => {
      const time = study.times[[points[0].pointIndex].flat().at(-1)];
      const distances = map.times.map((kept) => Math.abs(kept - time));
      const row = distances.indexOf(Math.min(...distances));
      const asked = String(onAxis(time)).replace(/T(.*):..$/, " $1");
      show(row, distances[row] ? `. It stands in for ${asked}, of which this page has no map` : "");
      bar.querySelector("span").textContent = `${document.getElementById("shown").textContent}. ${map.details[row]}`;
      bar.hidden = false;
    });
  }
  bar.querySelector("button").addEventListener("click", () => {
    document.getElementById("shown").scrollIntoView();
    bar.hidden = true;
  });
}
if (study.map) connectMap(study.map);

// A chart keeps the width of the screen in print, unless it is told otherwise.
const drawn = [...places, ...document.querySelectorAll("#map")];
window.addEventListener("beforeprint", () => {
  for (const place of drawn) Plotly.relayout(place, { width: PRINT_WIDTH, height: place.clientHeight });
});
window.addEventListener("afterprint", () => {
  for (const place of drawn) Plotly.relayout(place, { width: null, autosize: true });
});
