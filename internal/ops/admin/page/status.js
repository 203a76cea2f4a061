"use strict";
// Names and URLs come from users and peers, so they only ever become text nodes.
const $ = id => document.getElementById(id);

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "g", "line", "polyline", "circle", "rect", "text", "title"].includes(tag);
  const element = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function scaled(n, base, names) {
  const power = Math.max(0, Math.min(names.length - 1, Math.floor(Math.log(n) / Math.log(base))));
  return `${Number((n / base ** power).toPrecision(3))} ${names[power]}`;
}
const size = bytes => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
const speed = bytes => scaled(bytes * 8, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);

async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, {
    method: body ? "POST" : "GET", body: JSON.stringify(body), signal: AbortSignal.timeout(30000),
    headers: token ? { Authorization: "Bearer " + token } : {},
  });
  $("login").hidden = response.status !== 401;
  const reply = response.headers.get("Content-Type") === "application/json" ? await response.json() : { error: await response.text() };
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

// A node's cell has room for its mark, and for a name of so many letters below that.
const cell = { width: 120, height: 54, letters: 17 };

// place returns each node's pixel, and the size of the picture.
function place(nodes, links, room) {
  const plan = layout(nodes, links), most = Math.max(1, Math.floor(room / cell.width));
  const across = plan.along <= most || most >= 6, [wide, high] = across ? [plan.along, plan.aside] : [plan.aside, plan.along];
  const columns = Math.min(most, wide), rows = wide <= most ? high : Math.ceil(1.6 * nodes.length / columns);
  const height = rows * (rows > 8 ? cell.height : 84);
  const turned = new Map([...plan.at].map(([name, [along, aside]]) => [name, across ? [along, aside] : [aside, along]]));
  const inLayers = wide <= most && plan.layered, cells = inLayers ? turned : snap(turned, columns, Math.max(rows, Math.ceil(nodes.length / columns)));
  return { height, at: new Map([...cells].map(([name, [x, y]]) => [name, [x * room, y * height - 8]])) };
}

// shorten keeps both ends of a name, since either may be what tells it from the others.
const shorten = name => name.length > cell.letters ? name.slice(0, 7) + "…" + name.slice(8 - cell.letters) : name;
const health = n => n.state === "up" && n.problems.length ? "up troubled" : n.state;

let drawn = {};
function drawNetwork(allNodes, allLinks) {
  const nodes = allNodes.filter(n => n.role !== "nrs" && n.role !== "edge");
  const known = new Set(nodes.map(n => n.name)), links = allLinks.filter(l => known.has(l.from) && known.has(l.to));
  const svg = $("network"), width = svg.parentElement.clientWidth;
  const shape = JSON.stringify([width, [...known], links.map(l => [l.from, l.to])]);
  if (drawn.shape !== shape) drawn = { shape, ...place(nodes, links, width) };
  svg.setAttribute("width", width);
  svg.setAttribute("height", drawn.height);
  const taken = [...drawn.at.values()].map(([x, y]) => [x, y + 10, cell.width / 2 - 8, 22]);
  const claim = (x, y, half) => taken.every(([a, b, w, h]) => Math.abs(a - x) > w + half || Math.abs(b - y) > h + 7) && taken.push([x, y, half, 7]);
  svg.replaceChildren(...links.map(l => {
    const [x1, y1] = drawn.at.get(l.from), [x2, y2] = drawn.at.get(l.to), load = l.capacity ? Math.min(1, l.rate / l.capacity) : 0, busy = l.rate > 16384;
    const figures = [l.delay >= 2 ? `${l.delay.toFixed(0)} ms` : "<2 ms", ...busy ? [speed(l.rate)] : []];
    const label = !l.up || links.length > 40 ? "" : links.length <= 12 ? figures.join(", ") : l.delay >= 2 ? figures[0] : ""; // the rest is in tooltips
    const x = (x1 + x2) / 2, y = (y1 + y2) / 2 - 7;
    return make("g", { class: `link ${!l.up ? "down" : busy ? "busy" : ""}` },
      make("line", { x1, y1, x2, y2, "stroke-width": (links.length > 40 ? 1 : 2) + 6 * load }, make("title", {}, `${l.from} – ${l.to}: ${figures.join(", ")}, ${(100 * load).toFixed(1)}% of ${speed(l.capacity)}`)),
      make("text", { x, y }, label && claim(x, y - 4, 3.5 * label.length) ? label : ""));
  }), ...nodes.map(n => {
    const [x, y] = drawn.at.get(n.name);
    return make("g", { class: `node ${health(n)}`, "data-name": n.name }, make("title", {}, `${n.name}: ${n.role}, ${n.state}`),
      make("rect", { x: x - 9, y: y - 9, width: 18, height: 18, rx: n.role === "router" ? 9 : 3 }),
      make("text", { x, y: y + 23 }, shorten(n.name)));
  }));
}

// drawCurve plots offload against storage, which doubles from point to point.
function drawCurve(points) {
  $("sizing").hidden = !points.length;
  const svg = $("curve"), width = Math.min(560, svg.parentElement.clientWidth), height = 150;
  const offloads = points.map(p => p.offload), top = Math.max(...offloads), span = Math.max(10, top - Math.min(...offloads));
  const at = points.map((p, i) => [width * (i + 0.5) / points.length, 26 + 78 * (top - p.offload) / span]);
  svg.setAttribute("width", width);
  svg.setAttribute("height", height);
  svg.replaceChildren(make("polyline", { points: at.join(" ") }), ...points.map((p, i) => make("g", { class: p.factor === 1 ? "now" : "" },
    make("circle", { cx: at[i][0], cy: at[i][1], r: 5 }), make("text", { x: at[i][0], y: at[i][1] - 11 }, percent(p.offload / 100)),
    make("text", { x: at[i][0], y: height - 20 }, size(p.storage)), make("text", { x: at[i][0], y: height - 4 }, p.factor === 1 ? "now" : `${p.factor}×`))));
}

// plot draws one bar for each minute. Top is the value of a full bar, if that is fixed.
function plot(kind, title, values, label, top = Math.max(1, ...values)) {
  const bars = values.map((value, i) => make("rect", { x: i, y: 1 - value / top, width: 0.8, height: value / top }, make("title", {}, `${values.length - 1 - i} min ago: ${label(value)}`)));
  return make("figure", {}, make("figcaption", {}, make("b", {}, title), `full height: ${label(top)}`),
    make("svg", { class: kind, viewBox: `0 0 ${values.length} 1`, preserveAspectRatio: "none", role: "img", "aria-label": title }, ...bars),
    make("p", {}, make("span", {}, "an hour ago"), "now"));
}

function showOrigins(s) {
  const count = n => n.toLocaleString("en");
  $("plots").replaceChildren(plot("requests", "Requests", s.minutes.map(m => m.requests), count),
    plot("offload", "Origin offload", s.minutes.map(m => m.sent ? Math.max(0, 1 - m.fetched / m.sent) : 0), percent, 1),
    plot("errors", "5xx", s.minutes.map(m => m.errors), count));
  $("origin-health").hidden = !s.origins.length;
  drawTable("origins", ["origin", "site", "health", "delay"], s.origins.map(o => [
    ["well", "not asked yet"].includes(o.health) ? "" : "down", o.origin, o.site, o.health, o.delay ? delay(o.delay) : ""]));
  $("dearest").hidden = !s.costs.length;
  drawTable("costs", ["URL, without its query", "requests", "bytes"], s.costs.map(c => ["", c.url, count(c.requests), size(c.bytes)]));
}

function drawTable(id, head, rows) {
  const row = (tag, cells, kind = "") => make("tr", { class: kind }, ...cells.map(text => make(tag, {}, text)));
  $(id).replaceChildren(row("th", head), ...rows.map(([kind, ...cells]) => row("td", cells, kind)));
}

const percent = share => `${(100 * share).toFixed(1)}%`;
const delay = ms => `${Number(ms.toPrecision(2))} ms`;
const age = seconds => seconds < 120 ? `${seconds} s` : seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
const tiers = ["edge", "ingress", "router", "egress", "origin"];

function show(s) {
  $("node").textContent = s.node;
  $("wrong").hidden = !s.problems.length;
  $("problems").replaceChildren(...s.problems.map(text => make("li", {}, text)));
  $("requests").textContent = s.hour.requests.toLocaleString("en");
  $("sent").textContent = size(s.hour.sent);
  $("offload").textContent = s.hour.sent ? percent(s.hour.offload / 100) : "–";
  $("delay").textContent = s.hour.median ? delay(s.hour.median) : "–";
  $("alive").textContent = `${s.nodes.filter(n => n.state === "up").length} of ${s.nodes.length}`;
  drawNetwork(s.nodes, s.links);
  drawCurve(s.curve);
  showOrigins(s);
  $("keyless").hidden = s.sites !== null;
  drawTable("sites", ["site", "requests", "4xx", "5xx", "sent", "offload", ...tiers, "median", "p95", "fetched ahead"], [s.hour, ...s.sites ?? []].map(h => [
    "", h.site ?? "all sites", h.requests.toLocaleString("en"), h.refusals.toLocaleString("en"), h.errors.toLocaleString("en"), size(h.sent), percent(h.offload / 100),
    ...tiers.map(tier => percent(h.hits[tier] / (h.requests || 1))), delay(h.median), delay(h.p95),
    h.ahead ? `${size(h.ahead)}, ${percent(Math.min(1, h.ahead_used / h.ahead))} used` : ""]));
  drawTable("nodes", ["node", "role", "state", "version", "uptime", "stored", "share of pool", "links now", "sent in 1 h", "fetched in 1 h"], s.nodes.map(n => [
    health(n), n.name, n.role, n.state, n.version, n.version && n.state !== "down" ? age(n.uptime) : "", n.size ? `${size(n.used)} of ${size(n.size)}` : "",
    n.share ? `${percent(n.share)} ${n.pool ?? ""}` : "", n.rate ? speed(n.rate) : "", n.sent ? size(n.sent) : "", n.fetched ? size(n.fetched) : ""]));
  const errors = (s.errors ?? []).reverse().map(e => [new Date(e.time).toLocaleTimeString(), e.node, e.message, e.peer, e.host, e.error].filter(Boolean).join(" · "));
  $("errors").replaceChildren(...(errors.length ? errors : ["None."]).map(text => make("li", {}, text)));
}

async function poll() {
  try {
    show(await call("status.json"));
    $("trouble").textContent = "";
  } catch (error) {
    $("trouble").textContent = "No figures: " + error.message;
  }
  setTimeout(poll, 1000);
}

function onSubmit(id, action) {
  $(id).addEventListener("submit", async event => {
    event.preventDefault();
    const result = $(id + "-result") ?? $("trouble");
    result.textContent = "…";
    result.textContent = await action().catch(error => "Failed: " + error.message);
  });
}

onSubmit("login", async () => (sessionStorage.setItem("token", $("token").value.trim()), ""));
onSubmit("trace", async () => (await call("trace", { url: $("trace-url").value })).text);
onSubmit("purge", async () => {
  const reply = await call("purge", { [$("purge-kind").value]: [$("purge-value").value], soft: $("purge-soft").checked });
  return `Purged at ${reply.applied.join(", ")}.` + (reply.pending.length ? ` Not yet at ${reply.pending.join(", ")}.` : "") +
    (reply.away ? ` Away, and to catch up on their return: ${reply.away.join(", ")}.` : "");
});
poll();
