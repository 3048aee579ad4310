"use strict";
const study = JSON.parse(document.getElementById("data").textContent);
const config = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
const look = {
  font: { family: "system-ui, sans-serif", size: 13, color: "#1c2430" },
  margin: { l: 10, r: 10, t: 30, b: 10 },
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
  hoverlabel: { namelength: -1 },
};
const NO_LOADING = 255;
const NO_PRICE = 65535;
// Each class of loading: the percent that it lies under, its name, colour and width.
const CLASSES = [
  [50, "under 50%", "#c3cad4", 1],
  [80, "50 to 80%", "#7d8899", 1.5],
  [100, "80 to 100%", "#e69f00", 2.5],
  [NO_LOADING, "100% or more", "#c4001d", 4],
  [Infinity, "no rating", "#aab4c2", 1],
];

function bytes(text) {
  return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
}

function branchTraces(map, loadings) {
  const traces = CLASSES.map(([, name, color, width]) => (
    { name, x: [], y: [], mode: "lines", line: { color, width }, hoverinfo: "skip" }
  ));
  const middles = { x: [], y: [], text: [], mode: "markers", marker: { opacity: 0 }, hoverinfo: "text", showlegend: false };
  loadings.forEach((loading, k) => {
    const trace = traces[CLASSES.findIndex(([under]) => loading < under)];
    for (const axis of ["x", "y"]) {
      const ends = [map[axis][map.source[k]], map[axis][map.target[k]]];
      trace[axis].push(...ends, null);
      middles[axis].push((ends[0] + ends[1]) / 2);
    }
    const percent = loading === NO_LOADING - 1 ? `${loading}% or more` : `${loading}%`;
    middles.text.push(`${map.branches[k]}<br>${loading === NO_LOADING ? "no rating" : `loading ${percent}`}`);
  });
  return [...traces.filter((trace) => trace.x.length), middles];
}

function busTrace(map, steps, low, high) {
  const prices = Array.from(steps, (step) => (step === NO_PRICE ? null : low + (step / (NO_PRICE - 1)) * (high - low)));
  const marker = { size: Math.max(3.5, Math.min(13, 95 / Math.sqrt(prices.length))), color: "#4a5566" };
  if (low !== null) {
    // A few extreme buses would leave all the others one colour.
    const sorted = prices.filter((price) => price !== null).sort((a, b) => a - b);
    const cut = Math.floor(sorted.length / 50);
    const [least, most] = [sorted[cut], sorted[sorted.length - 1 - cut]];
    const pad = Math.max(0, 0.01 * Math.abs(most) - (most - least) / 2, 0.005);
    const colorbar = { orientation: "h", y: 0, yanchor: "top", thickness: 10, len: 0.8, outlinewidth: 0, title: { text: "price of a MWh", side: "bottom" } };
    Object.assign(marker, { color: prices, colorscale: "Viridis", cmin: least - pad, cmax: most + pad, colorbar });
  }
  const text = prices.map((price, k) => map.buses[k] + (price === null ? "" : `<br>price ${price.toFixed(2)}`));
  return { x: map.x, y: map.y, text, marker, mode: "markers", hoverinfo: "text", showlegend: false };
}

function startMap(map) {
  const loadings = bytes(map.loadings);
  const prices = new Uint16Array(bytes(map.prices).buffer);
  const slider = document.getElementById("row");
  const place = document.getElementById("map");
  const layout = {
    ...look,
    height: Math.min(map.x.length > 30 ? 760 : 480, place.clientWidth + 160),
    margin: { l: 0, r: 0, t: 30, b: 70 },
    showlegend: true,
    hovermode: "closest",
    uirevision: true,
    xaxis: { visible: false },
    yaxis: { visible: false, scaleanchor: "x" },
  };
  function show(row) {
    const own = (values, size) => values.subarray(row * size, (row + 1) * size);
    const buses = busTrace(map, own(prices, map.x.length), map.low[row], map.high[row]);
    slider.value = row;
    document.getElementById("shown").textContent = map.labels[row];
    Plotly.react(place, [...branchTraces(map, own(loadings, map.source.length)), buses], layout, config);
  }
  slider.max = map.labels.length - 1;
  slider.hidden = map.labels.length === 1;
  slider.addEventListener("input", () => show(Number(slider.value)));
  for (const [name, row] of Object.entries(map.extremes)) {
    const button = Object.assign(document.createElement("button"), { textContent: name });
    button.addEventListener("click", () => show(row));
    document.getElementById("extremes").append(button);
  }
  show(map.extremes["highest load"] ?? 0);
  return (time) => {
    const distances = map.times.map((own) => Math.abs(own - time));
    show(distances.indexOf(Math.min(...distances)));
  };
}

const showNearest = study.map ? startMap(study.map) : () => {};
document.querySelectorAll(".figure").forEach((place, k) => {
  const { data, layout, timed } = study.figures[k];
  // Plotly would take a plain number for a local time.
  const isDate = layout.xaxis.type === "date";
  const x = timed && isDate ? study.times.map((time) => new Date(time).toISOString().slice(0, 19)) : study.times;
  Plotly.newPlot(place, timed ? data.map((trace) => ({ ...trace, x })) : data, { ...look, height: 360, ...layout }, config);
  if (timed) place.on("plotly_click", (event) => showNearest(study.times[event.points[0].pointIndex]));
});
