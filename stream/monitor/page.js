// Draws /state.json. Text from the server is only ever set as text, never as markup.
"use strict";

const SVG = "http://www.w3.org/2000/svg";
const SHOWN_S = 300;
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function setStatus(text, mood) {
  byId("status").textContent = text;
  byId("status").className = `badge ${mood}`;
}

function detectorCard([name, detector]) {
  const mood = { ready: "good", warming_up: "warn" }[detector.state] ?? "bad";
  const badge = element("span", `badge ${mood}`, detector.state.replace("_", " "));
  const facts = detector.state === "ready" && detector.range_mpc
    ? `range ${detector.range_mpc.toFixed(0)} Mpc, glitches removed: ${detector.gates}`
    : "not in the search";
  return element("div", "card", element("div", "heading", element("h2", "", name), badge),
    element("p", "muted", facts), detector.warning ? element("p", "", detector.warning) : "");
}

function drawScan(scan, nowGps) {
  const { width, height } = byId("scan").getBoundingClientRect();
  const shown = scan.filter((point) => point.gps > nowGps - SHOWN_S);
  const top = 10 * Math.ceil(Math.max(9, ...shown.map((point) => point.snr)) / 10);
  const x = (gps) => 32 + (width - 52) * (1 + (gps - nowGps) / SHOWN_S);
  const y = (snr) => 14 + (height - 38) * (1 - snr / top);
  const parts = [];
  for (const snr of [0, top / 2, top]) {
    parts.push(shape("line", { x1: 32, x2: x(nowGps), y1: y(snr), y2: y(snr) }));
    parts.push(shape("text", { x: 26, y: y(snr) + 4, "text-anchor": "end" }, snr));
  }
  for (let ago = 0; ago <= SHOWN_S; ago += 60) {
    const at = { x: x(nowGps - ago), y: height - 4, "text-anchor": "middle" };
    parts.push(shape("text", at, ago ? `−${ago} s` : "now"));
  }
  parts.push(shape("polyline", { points: shown.map((p) => `${x(p.gps)},${y(p.snr)}`).join(" ") }));
  byId("scan").replaceChildren(...parts);
}

function mapFigure(update) {
  const left = update.merger_time - update.data_end;
  const when = update.counterpart ? "at the counterpart"
    : left > 0 ? `${left.toFixed(1)} s before merger` : "full signal";
  const image = element("img", "");
  image.src = `sky/${encodeURIComponent(update.event_id)}/${update.sequence}.png`;
  image.alt = `50% and 90% sky regions, ${when}`;
  const area = update.area_90_deg2.toFixed(update.area_90_deg2 < 100 ? 1 : 0);
  return element("figure", "", image,
    element("figcaption", "", `${when}: ${area} deg², SNR ${update.snr.toFixed(1)}`));
}

function eventCard(updates) {
  const last = updates.at(-1);
  const retracted = last.alert_type === "RETRACTION";
  const mood = retracted ? "bad" : last.alert_type === "EARLYWARNING" ? "warn" : "good";
  const standing = last.hardware_injection ? "hardware injection"
    : last.significant ? "significant" : "low significance";
  const facts = retracted ? "" : `${standing}, FAR ${last.far_hz.toExponential(1)} Hz, `
    + `${last.quantiles.luminosity_distance[1].toFixed(0)} Mpc, ${last.detectors.join(" ")}`;
  const countdown = element("span", retracted ? "" : "countdown");
  countdown.dataset.merger = last.merger_time;
  const heading = element("div", "heading", element("h2", "", last.event_id),
    element("span", `badge ${mood}`, last.alert_type), element("span", "muted", facts), countdown);
  const maps = updates.filter((update) => update.alert_type !== "RETRACTION").map(mapFigure);
  return element("article", "card", heading, element("div", "maps", ...maps));
}

let drawnUpdates = null;

function drawEvents(updates, nowGps) {
  const names = updates.map((update) => `${update.event_id}/${update.sequence}`).join();
  if (names !== drawnUpdates) {
    drawnUpdates = names;
    const events = [...Map.groupBy(updates, (update) => update.event_id).values()].reverse();
    const none = element("p", "card muted", "No alert since the daemon started.");
    byId("events").replaceChildren(...(events.length ? events.map(eventCard) : [none]));
  }
  for (const node of document.querySelectorAll(".countdown")) {
    const left = node.dataset.merger - nowGps;
    node.textContent = left > 0 ? `merger in ${left.toFixed(0)} s`
      : `merged ${left > -120 ? `${(-left).toFixed(0)} s` : `${(-left / 60).toFixed(0)} min`} ago`;
  }
}

async function refresh() {
  try {
    const state = await (await fetch("state.json")).json();
    setStatus(state.not_ready ?? "watching", state.not_ready ? "warn" : "good");
    byId("clock").textContent = state.data_end === null ? ""
      : `GPS ${state.data_end.toFixed(0)}, ${state.lag_s.toFixed(0)} s behind`
        + (state.outbox ? `, ${state.outbox} updates undelivered` : "");
    byId("detectors").replaceChildren(...Object.entries(state.detectors).map(detectorCard));
    drawScan(state.scan, state.data_end ?? 0);
    drawEvents(state.updates, state.data_end ?? 0);
  } catch (error) {
    setStatus("the daemon does not answer", "bad");
    console.error(error);
  }
  setTimeout(refresh, 1000);
}

refresh();
