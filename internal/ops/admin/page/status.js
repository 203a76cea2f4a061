"use strict";
// Names and URLs come from users and peers, so they only ever become text nodes.
const $ = id => document.getElementById(id);

function make(tag, attributes = {}, ...children) {
  const drawn = ["g", "line", "rect", "text", "title"].includes(tag);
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

function drawNetwork(nodes, allLinks) {
  const known = new Set(nodes.map(n => n.name)), links = allLinks.filter(l => known.has(l.to));
  const places = layout(nodes, links), svg = $("network");
  const room = svg.parentElement.clientWidth, across = room / places.along >= 150;
  const width = across ? room : Math.max(room, places.aside * 80), height = across ? Math.max(110, places.aside * 72) : places.along * 100;
  const at = new Map([...places.at].map(([name, [along, aside]]) => [name, across ? [along * width, aside * height - 8] : [aside * width, along * height - 14]]));
  svg.setAttribute("width", width);
  svg.setAttribute("height", height);
  svg.replaceChildren(...links.map(l => {
    const [x1, y1] = at.get(l.from), [x2, y2] = at.get(l.to), load = l.capacity ? Math.min(1, l.rate / l.capacity) : 0, busy = l.rate > 16384;
    const figures = [l.delay >= 2 ? `${l.delay.toFixed(0)} ms` : "<2 ms", ...busy ? [speed(l.rate)] : []];
    const label = !l.up ? "" : links.length <= 12 ? figures.join(", ") : l.delay >= 2 ? figures[0] : ""; // a crowded picture has the rest in tooltips
    return make("g", { class: `link ${!l.up ? "down" : busy ? "busy" : ""}` },
      make("line", { x1, y1, x2, y2, "stroke-width": 2 + 6 * load }, make("title", {}, `${l.from} – ${l.to}: ${figures.join(", ")}, ${(100 * load).toFixed(1)}% of ${speed(l.capacity)}`)),
      make("text", { x: (x1 + x2) / 2, y: (y1 + y2) / 2 + (across ? -7 : 14) }, label));
  }), ...nodes.map(n => {
    const [x, y] = at.get(n.name), fits = across ? 22 : 12, name = n.name.length > fits ? n.name.slice(0, fits - 1) + "…" : n.name;
    return make("g", { class: `node ${n.state}`, "data-name": n.name }, make("title", {}, `${n.name}: ${n.role}, ${n.state}`),
      make("rect", { x: x - 10, y: y - 10, width: 20, height: 20, rx: n.role === "router" ? 10 : 3 }),
      make("text", { x, y: y + 26 }, n.state === "up" ? name : `${name} (${n.state})`));
  }));
}

function drawBars(id, rows) {
  $(id).replaceChildren(...rows.flatMap(([name, value, max, text]) => [make("span", {}, name), make("progress", { value, max: max || 1 }), make("span", {}, text)]));
  if (!rows.length) $(id).append("None at this node.");
}

let last;
function show(s) {
  const sent = Object.values(s.sent).reduce((a, b) => a + b, 0), now = performance.now() / 1000, nodes = s.nodes ?? [];
  $("node").textContent = s.node;
  $("requests").textContent = s.requests.toLocaleString("en");
  $("rate").textContent = last ? speed(Math.max(0, sent - last.sent) / (now - last.now)) : "–";
  $("offload").textContent = sent ? `${Math.max(0, 100 - 100 * (s.fetched || s.sent.origin) / sent).toFixed(1)}%` : "–";
  $("alive").textContent = `${nodes.filter(n => n.state === "up").length} of ${nodes.length}`;
  last = { sent, now };
  drawNetwork(nodes, s.links ?? []);
  drawBars("sources", ["edge", "ingress", "router", "egress", "origin"].filter(name => name in s.sent).map(name => [name, s.sent[name], sent, size(s.sent[name])]));
  drawBars("caches", (s.caches ?? []).map(c => [c.name, c.used, c.size, `${size(c.used)} of ${size(c.size)}`]));
  drawBars("shares", nodes.filter(n => n.share).map(n =>
    [n.pool ? `${n.name} (${n.pool})` : n.name, n.share, 1, `${(100 * n.share).toFixed(1)}%, ${size(n.storage)}`]));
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
  return `Purged at ${reply.applied.join(", ")}.` + (reply.pending.length ? ` Not yet at ${reply.pending.join(", ")}.` : "");
});
poll();
