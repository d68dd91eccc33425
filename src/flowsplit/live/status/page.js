// Draws page.json every two seconds. Names only ever become text nodes.
"use strict";

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function drawn(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function scaled(value, units) {
  if (value === null) return "-";
  let step = 0;
  for (; value >= 999.5 && step < units.length - 1; step++) value /= 1000;
  return `${Number(value.toPrecision(3))}\u00a0${units[step]}`;
}

const rate = (value) => scaled(value, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
const size = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB"]);
const delay = (value) => scaled(value === null ? null : value * 1000, ["ms", "s"]);
const percent = (value) => (value === null ? "-" : `${Math.round(value * 100)}%`);
const row = (left, right, className = "") => make("div", `row ${className}`, left, right);
const text = (words, className = "") => make("span", className, words);

// The top of the scale is at least `least`, so that noise does not look like trouble.
function chart(title, history, figures, show, least, height, from, to) {
  const top = Math.max(least, ...figures.flatMap((figure) => history[figure]));
  const svg = drawn("svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", height });
  for (const figure of figures) {
    let pen = "M";
    const steps = history[figure].map((value, at) => {
      const x = (1000 * (history.time[at] - from)) / (to - from);
      const step = value === null || x < 0 ? "" : `${pen}${x.toFixed(1)} ${100 - (100 * value) / top}h0`;
      pen = step ? "L" : "M";
      return step;
    });
    svg.append(drawn("path", { d: steps.join(""), class: figure }));
  }
  return make("div", "chart", row(title, text(`0 to ${show(top)}`, "soft")), svg);
}

function card(path, to) {
  const { now, history } = path;
  const minutes = Math.min(Math.max(Math.ceil((to - (history.time[0] ?? to)) / 60), 1), 24 * 60);
  const span = [to - 60 * minutes, to];
  const traffic = make("span", "", make("b", "received", `in ${rate(now.received)}`));
  if (now.capacity) traffic.append(` of ${rate(now.capacity)}`);
  traffic.append(make("br", ""), make("b", "sent", `out ${rate(now.sent)}`));
  const section = make(
    "section",
    "",
    row(make("h2", "", path.name), text(path.state, `state ${path.state}`)),
    make("p", "soft", path.reason),
    chart(traffic, history, ["capacity", "sent", "received"], rate, 1e5, 90, ...span),
    chart(text(`delay ${delay(now.delay)}`), history, ["delay"], delay, 0.02, 36, ...span),
    chart(text(`loss ${percent(now.loss)}`), history, ["loss"], percent, 0.1, 36, ...span),
    row(text(minutes < 120 ? `${minutes} min ago` : `${Math.round(minutes / 60)} h ago`), text("now"), "soft"),
  );
  if (path.bonded !== null) section.append(make("p", "", `in the bond: ${rate(path.bonded)}`));
  if (path.shaper) {
    const { download, upload, loaded_delay: added } = path.shaper;
    const limit = (value) => (value === null ? "no limit" : rate(value));
    section.append(make("p", "", `shaper: in ${limit(download)}, out ${limit(upload)}`));
    if (added !== null) section.append(make("p", "", `delay under load: +${delay(added)}`));
  }
  if (path.quota) {
    const meter = Object.assign(make("meter", ""), { max: path.quota, high: 0.9 * path.quota });
    meter.value = path.quota_used;
    section.append(make("p", "", `quota: ${size(path.quota_used)} of ${size(path.quota)} used`), meter);
  }
  return section;
}

function describeRelay(relay, dropouts) {
  const tunnels = relay.tunnel_reason || relay.tunnels.map((each) => `${each.path} ${each.state}`).join(", ");
  const lines = [
    `relay ${relay.address}: ${relay.state}; connections: ${relay.connections}, calls: ${relay.calls}`,
    `tunnels: ${tunnels}`,
  ];
  if (dropouts.count) {
    const counts = `${dropouts.count} ${dropouts.count === 1 ? "dropout" : "dropouts"}, ${dropouts.hidden} hidden`;
    const backup = dropouts.backup_bytes ? `, ${size(dropouts.backup_bytes)} of the backup used` : "";
    lines.push(`in the last day: ${counts} from calls${backup}`);
  }
  return lines.map((line) => make("p", "", line));
}

function fill(id, nodes, otherwise) {
  document.getElementById(id).replaceChildren(...(nodes.length ? nodes : [text(otherwise, "soft")]));
}

async function refresh() {
  const clock = (time) => new Date(time * 1000).toLocaleString();
  try {
    const data = await (await fetch("page.json", { signal: AbortSignal.timeout(8000) })).json();
    const stalled = data.stale ? ["The daemon has stalled. These figures are old."] : [];
    const warnings = [...stalled, ...data.problems].map((warning) => make("p", "stale", warning));
    const relay = data.relay ? describeRelay(data.relay, data.dropouts) : [];
    const subject = `${data.mode} mode, policy ${data.policy}, as of ${clock(data.updated)}`;
    fill("subject", [subject, ...relay, ...warnings]);
    fill("paths", data.paths.map((path) => card(path, data.updated)));
    fill("hosts", data.hosts.map(([host, bits]) => row(text(host), text(rate(bits)))), "None is active.");
    const told = (event) =>
      make("p", "", `${event.path} is ${event.state}: ${event.reason} `, text(clock(event.time), "soft"));
    fill("events", data.events.reverse().map(told), "Nothing has happened.");
  } catch {
    fill("subject", [text("The router does not answer. These figures are old.", "stale")]);
  }
  setTimeout(refresh, 2000);
}

refresh();
