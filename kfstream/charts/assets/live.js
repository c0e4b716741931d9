// The live page: it asks the daemon once a second while it is visible, and says so when there is no answer.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 5000;

class StreamScreen {
  constructor(stream) {
    Object.assign(this, { title: stream, path: `api/streams/${encodeURIComponent(stream)}`, paused: false });
    Object.assign(this, { badges: el("span.row"), key: el("div"), tools: el("span.row.end"), troubles: el("ul.findings"), body: el("div.stack") });
    const onclick = () => {
      this.paused = !this.paused;
      this.pause.textContent = this.paused ? "Resume" : "Pause";
      if (this.paused) fill(this.badges, badge("paused"));
    };
    this.pause = el("button", { type: "button", onclick }, "Pause");
    const heading = el("div.row", {}, el("a", { href: "#/" }, "Streams"), el("span.note", { "aria-hidden": "true" }, "›"), el("h1", { tabindex: "-1" }, stream), this.badges, this.tools);
    this.parts = [heading, this.troubles, this.key, this.body];
  }

  show(status, _rates, stream) {
    fill(this.troubles, troubles(status).map(([heading, text]) => notice(heading, text)));
    if (this.paused) return;
    if (stream.error || stream.status === "waiting") {
      this.destroy();
      fill(this.badges, !stream.error && badge("waiting"));
      const why = stream.error ? sentence(stream.error) : "This stream has been heard, but lacks a measurement or an input that its first step needs. If samples were dropped, the list of streams says why.";
      return this.body.replaceChildren(el("p.card.empty", {}, why));
    }
    const { states, measurements, inputs } = stream.model;
    const shape = JSON.stringify([states, measurements, inputs]);
    if (shape !== this.shape) {
      this.destroy();
      this.shape = shape;
      this.timeline = new Timeline();
      this.view = new StreamView(stream.model, this.timeline);
      this.tools.replaceChildren(this.timeline.button, this.pause);
      this.body.replaceChildren(...this.view.parts);
    }
    fill(this.badges, badge(stream.verdict), stream.status !== "ok" && badge(stream.status), el("span.note", {}, `heard ${formatAge(stream.age)}`));
    fill(this.key, chartKey(stream.forecast));
    this.timeline.whole = timeSpan([stream]);
    this.view.show(stream);
  }

  destroy() {
    this.view?.destroy();
    this.view = this.shape = null;
    this.tools.replaceChildren();
    this.key.replaceChildren();
  }
}

class TokenScreen {
  title = "Token";

  constructor(wasRefused, submit) {
    this.field = el("input", { type: "password", "aria-label": "Token", autocomplete: "current-password", required: "", pattern: " *[!-~]+ *" });
    const onsubmit = (event) => {
      event.preventDefault();
      submit(this.field.value.trim());
    };
    const text = wasRefused ? "That token was refused." : "This daemon asks for its token, the setting http.token.";
    const form = el("form.row", { onsubmit }, this.field, el("button", {}, "Open"));
    this.parts = [el("h1", { tabindex: "-1" }, "Token"), el("section.card", {}, el("p", { role: "status" }, text), form)];
  }

  destroy() {}
}

class LivePage {
  rates = new Rates();
  round = 0;
  token = recall("sessionStorage", "kfstream-token");

  constructor() {
    [this.main, this.banner, this.connection] = ["main", ".banner", "#connection"].map((selector) => document.querySelector(selector));
    this.connection.after(themeButton());
    addEventListener("hashchange", () => {
      this.route();
      this.main.querySelector("h1").focus();
      scrollTo(0, 0);
    });
    document.addEventListener("visibilitychange", () => this.poll());
    this.route();
  }

  route() {
    const stream = linkedStream();
    this.open(stream ? new StreamScreen(stream) : new FleetScreen(new URLSearchParams(location.hash.slice(2)), () => this.poll()));
    this.poll();
  }

  open(screen) {
    this.screen?.destroy();
    this.screen = screen;
    this.main.replaceChildren(...screen.parts);
    document.title = `${screen.title} · kfstream`;
  }

  async ask(path) {
    const headers = this.token ? { Authorization: `Bearer ${this.token}` } : {};
    const response = await fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    const refused = response.status === 401;
    if (refused || !(response.ok || response.status === 404)) throw Object.assign(new Error(`it answered ${response.status}`), { refused, answered: true });
    return response.json();
  }

  async poll() {
    const round = ++this.round;
    clearTimeout(this.timer);
    if (document.hidden || !this.screen.path) return;
    const outcome = await Promise.all([this.ask("api/status"), this.ask(this.screen.path)]).catch((error) => error);
    // The user has since asked for something else.
    if (round !== this.round) return;
    this.timer = setTimeout(() => this.poll(), POLL_MS);
    const failed = !Array.isArray(outcome);
    document.body.classList.toggle("outdated", failed && !outcome.refused);
    fill(this.banner, failed && !outcome.refused && this.excuse(outcome));
    if (failed) {
      fill(this.connection, !outcome.refused && badge("unreachable"));
      if (outcome.refused) this.askForToken();
      return;
    }
    const [status, content] = outcome;
    this.heardAt = Date.now() / 1000;
    this.rates.add(status);
    fill(this.connection, badge(!status.broker.connected ? "no broker" : !status.ready ? "not ready" : status.broker.catching_up ? "catching up" : "live"));
    this.screen.show(status, this.rates, content);
  }

  excuse(error) {
    const shown = this.heardAt ? ` What you see is from ${formatTime(this.heardAt)}.` : "";
    return `Cannot reach the daemon${error.answered ? `: ${error.message}` : ""}.${shown} Trying again.`;
  }

  askForToken() {
    const submit = (token) => {
      remember("sessionStorage", "kfstream-token", (this.token = token));
      this.route();
    };
    this.open(new TokenScreen(Boolean(this.token), submit));
    this.screen.field.focus();
  }
}

new LivePage();
