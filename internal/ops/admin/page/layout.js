"use strict";
// Where to draw each node. Places are [along, aside], each from 0 to 1.

// Larger meshes keep their layers, since untangling takes the square of their size.
const mostUntangled = 150;

// layers groups the nodes by their hops from the first ones, each next to its neighbours.
function layers(neighbours, first) {
  const seen = new Set(), result = [], names = [...neighbours.keys()];
  const unseen = names => names.filter(name => !seen.has(name) && seen.add(name));
  let next = unseen(first);
  while (next.length || (next = unseen(names.filter(name => !seen.has(name)).slice(0, 1))).length) {
    result.push(next);
    next = unseen(next.flatMap(name => neighbours.get(name)));
  }
  return result;
}

// untangle moves pairs of nodes, by ever smaller steps, until their distance is near their hops.
function untangle(neighbours, at, margin) {
  const pairs = [...neighbours.keys()].flatMap(a => layers(neighbours, [a]).flatMap((row, hops) => row.filter(b => a < b).map(b => [at.get(a), at.get(b), hops])));
  for (let step = 100; step > 0.02; step *= 0.9) {
    for (const [p, q, hops] of pairs) {
      const d = [q[0] - p[0], q[1] - p[1]], length = Math.hypot(...d) || 1, pull = Math.min(1, step / hops ** 2) * (length - hops) / length / 2;
      for (const axis of [0, 1]) p[axis] += pull * d[axis], q[axis] -= pull * d[axis];
    }
  }
  // The two farthest nodes come to lie along the picture.
  const [p, q] = pairs.reduce((a, b) => b[2] > a[2] ? b : a), dx = q[0] - p[0], dy = q[1] - p[1], places = [...at.values()];
  for (const place of places) place.splice(0, 2, place[0] * dx + place[1] * dy, place[1] * dx - place[0] * dy);
  for (const axis of [0, 1]) {
    const values = places.map(place => place[axis]), least = Math.min(...values), span = Math.max(...values) - least || 1;
    for (const place of places) place[axis] = margin + (1 - 2 * margin) * (place[axis] - least) / span;
  }
}

// layout returns the places, and for how many nodes each direction needs room.
function layout(nodes, links) {
  const neighbours = new Map(nodes.map(n => [n.name, []]));
  for (const l of links) neighbours.get(l.from).push(l.to), neighbours.get(l.to).push(l.from);
  const rows = layers(neighbours, nodes.filter(n => n.role === "ingress").map(n => n.name));
  const at = new Map(rows.flatMap((row, i) => row.map((name, j) => [name, [(i + 0.5) / rows.length, (j + 0.5) / row.length]])));
  if (nodes.length > mostUntangled || !links.some(l => at.get(l.from)[0] === at.get(l.to)[0])) {
    return { at, layered: true, along: rows.length, aside: Math.max(1, ...rows.map(row => row.length)) };
  }
  const side = Math.ceil(1.4 * Math.sqrt(nodes.length));
  untangle(neighbours, at, 0.5 / side);
  return { at, along: side, aside: side };
}

// snap gives each node a cell of its own in a grid, the free one nearest to its place, so that no labels overlap.
function snap(places, columns, rows) {
  const free = Array.from({ length: columns * rows }, (_, i) => [(i % columns + 0.5) / columns, (Math.floor(i / columns) + 0.5) / rows]);
  return new Map([...places].map(([name, [x, y]]) => {
    const distance = cell => Math.hypot((cell[0] - x) * columns * 2, (cell[1] - y) * rows);
    const nearest = free.reduce((best, cell, i) => distance(cell) < distance(free[best]) ? i : best, 0);
    return [name, free.splice(nearest, 1)[0]];
  }));
}
