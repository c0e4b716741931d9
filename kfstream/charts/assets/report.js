// The report: one replay, or several side by side.
"use strict";

const LISTED_AT_ONCE = 10;

const percent = (part, whole) => `${formatNumber((100 * part) / whole, 2)}%`;

class Report {
  views = [];
  offset = 0;

  constructor(data) {
    const { title, note, runs, streams, total, version } = data;
    Object.assign(this, { data, list: el("div"), detail: el("div.stack") });
    const turn = (pages) => () => this.showList(Math.max(0, this.offset + pages * LISTED_AT_ONCE));
    this.search = el("input", { type: "search", placeholder: "Search streams", "aria-label": "Search streams", oninput: turn(-Infinity) });
    this.pager = new Pager(turn);
    const charted = streams.filter((stream) => stream.runs.some((run) => run?.history)).length;
    const limits = ["worst first", streams.length < total && `${formatCount(streams.length)} are listed`, charted < total && `${charted} have charts`];
    // What was dropped for being unreadable is the same in every run.
    const { drops, notes, label } = runs.at(-1);
    document.querySelector(".top > div").append(themeButton());
    document.querySelector("main").replaceChildren(
      ...present([
        el("div", {}, el("h1", {}, title), note && el("p.note", {}, note)),
        this.sideBySide(runs.map((run, i) => this.tiles(run, i))),
        streams.length !== 1 && card("Streams", limits.filter(Boolean).join("; "), this.search, this.list, this.pager.node),
        this.detail,
        drops.length > 0 && card("Dropped samples", label, null, dropTable(drops)),
        notes.length > 0 && card("How the log was read", null, null, notes.map((text) => el("p", {}, text))),
        el("p.note", {}, `Made by kfstream ${version}. Times are in this browser's zone, ${Intl.DateTimeFormat().resolvedOptions().timeZone}.`),
      ]),
    );
    addEventListener("hashchange", () => this.showStream()?.focus());
    this.showList(0);
    this.showStream();
  }

  sideBySide(parts) {
    return parts.length > 1 ? el("div.runs", {}, parts.map((part, i) => el("div.stack", {}, el("p.label", {}, this.data.runs[i].label), part))) : parts[0];
  }

  tiles({ steps, used, drops }, index) {
    const unhealthy = this.data.unhealthy[index];
    return el(
      "dl.tiles",
      {},
      stat("Streams", formatCount(this.data.total), `${formatCount(steps)} steps`),
      stat("Unhealthy", formatCount(unhealthy), "at the end of the log", unhealthy ? "bad" : "plain"),
      stat("Samples used", formatCount(used), `${formatCount(sum(drops, (drop) => drop.samples))} dropped`),
    );
  }

  showList(offset) {
    const words = this.search.value.toLowerCase().split(/\s+/);
    const found = this.data.streams.filter(({ stream }) => words.every((word) => stream.toLowerCase().includes(word)));
    const row = ({ stream, runs }) => {
      const each = (cell) => runs.flatMap((run, i) => [i > 0 && " → ", run ? cell(run) : "–"]);
      return [
        runs.some((run) => run?.history) ? streamLink(stream) : stream,
        each((run) => badge(run.verdict)),
        each((run) => percent(run.unhealthy_steps, run.steps)),
        each((run) => formatNumber(run.log_likelihood, 5)),
        each((run) => run.codes.join(", ").replaceAll("_", " ") || "none"),
      ];
    };
    const shown = found.slice((this.offset = offset), offset + LISTED_AT_ONCE);
    const headings = ["Stream", "Last verdict", numeric("Unhealthy for"), numeric("Log-likelihood"), "Findings"];
    const nothing = this.data.total ? "No stream matches." : "The log gave no estimates. Any dropped samples are listed below, with the reason.";
    fill(this.list, shown.length ? table(headings, shown.map(row)) : el("p.empty", {}, nothing));
    this.pager.show(offset, LISTED_AT_ONCE, found.length);
  }

  /** Draw the stream that the address names, or else the worst. Returns its heading. */
  showStream() {
    const charted = this.data.streams.filter(({ runs }) => runs.some((run) => run?.history));
    const chosen = charted.find(({ stream }) => stream === linkedStream()) ?? charted[0];
    if (!chosen) return null;
    for (const view of this.views) view?.destroy();
    const { stream, runs } = chosen;
    const timeline = new Timeline();
    timeline.whole = timeSpan(runs.filter(Boolean));
    this.views = runs.map((run) => run && new StreamView(run.model, timeline, run.history.thinned));
    const facts = runs.map((run) => (run ? this.facts(run) : el("p.note", {}, "No estimates.")));
    const heading = el("h2.title", { tabindex: "-1" }, stream);
    const count = Math.max(...this.views.map((view) => view?.parts.length ?? 0));
    const rows = Array.from({ length: count }, (_, i) => this.sideBySide(this.views.map((view) => view?.parts[i + 1])));
    this.detail.replaceChildren(
      el("div.row", {}, heading, el("span.end", {}, timeline.button)),
      this.sideBySide(facts.map((line, i) => el("div.stack", {}, line, this.views[i]?.parts[0]))),
      chartKey(false),
      ...rows.slice(0, -1),
    );
    runs.forEach((run, i) => this.views[i]?.show(run));
    return heading;
  }

  facts({ verdict, steps, unhealthy_steps, log_likelihood, history }) {
    const facts = [`${formatCount(steps)} steps`, `unhealthy for ${percent(unhealthy_steps, steps)}`, `log-likelihood ${formatNumber(log_likelihood, 5)}`];
    if (history.thinned) facts.push(`the charts draw ${formatCount(history.time.length)}, with every stretch's highest and lowest; statistics use all`);
    return el("div.row", {}, badge(verdict), el("span.note", {}, facts.join(" · ")));
  }
}

new Report(JSON.parse(document.getElementById("data").textContent));
