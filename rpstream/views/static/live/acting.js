// What an operator can do about the alarm on show: buttons where the daemon has an operator's token, and commands.

class Acting {
  constructor(refresh) {
    this.refresh = refresh;
    if (!byId("buttons")) return;
    byId("operator").value = sessionStorage.getItem("operator") ?? "";
    byId("operator-token").value = sessionStorage.getItem("token") ?? "";
    for (const verb of ["acknowledge", "teach", "reject"]) {
      byId(verb).onclick = () => this.send({ command: verb, alarm: this.alarm.id });
    }
    byId("shelve").onclick = () => {
      const [channel, seconds] = [byId("shelve-channel").value, Number(byId("shelve-for").value)];
      this.send({ command: "shelve", stream: this.alarm.stream, channel, seconds });
    };
  }

  update(alarm, { verbs, commands, shelved }) {
    this.alarm = alarm;
    byId("acting").hidden = !verbs.length;
    byId("commands-box").hidden = !commands.length;
    setItems(byId("commands"), commands, commandEntry, ([, command]) => command);
    const entry = ([channel, until]) => {
      const item = element("li", "", element("b", "", channel), ` is shelved until ${formatTime(until)}. `);
      const unshelve = () => this.send({ command: "unshelve", stream: alarm.stream, channel });
      if (byId("buttons")) item.append(button("tool", unshelve, "Unshelve"));
      return item;
    };
    setItems(byId("shelved"), shelved, entry, ([channel]) => channel);
    if (!byId("buttons")) return;
    // Not `disabled`, which would drop the keyboard's focus from the button that was just pressed.
    for (const verb of ["acknowledge", "shelve", "teach", "reject"]) byId(verb).ariaDisabled = !verbs.includes(verb);
    this.verbs = verbs;
    byId("shelving").hidden = !alarm.channels.length;
    setItems(byId("shelve-channel"), alarm.channels, (name) => new Option(name, name), String);
  }

  async send(command) {
    const [by, token] = [byId("operator").value.trim(), byId("operator-token").value.trim()];
    if (!this.verbs.includes(command.command)) return this.tell(byId(command.command).dataset.otherwise, true);
    if (!by || !/^[!-~]+$/.test(token)) {
      byId(by ? "operator-token" : "operator").focus();
      return this.tell(by ? "Give the operator's token." : "Give your name, for the journal.", true);
    }
    if (this.isBusy) return;
    this.isBusy = true;
    this.tell("Waiting for the daemon…");
    try {
      const response = await fetch(addressOf("page/act"), {
        method: "POST",
        headers: { "Content-Type": "application/json", "X-Operator-Token": token },
        body: JSON.stringify({ ...command, by, note: byId("note").value.trim() || undefined }),
      });
      this.tell(await response.text(), !response.ok);
      if (!response.ok) return;
      byId("note").value = "";
      sessionStorage.setItem("operator", by);
      sessionStorage.setItem("token", token);
    } catch {
      this.tell("The daemon did not answer, so this may not have been done.", true);
    } finally {
      this.isBusy = false;
      this.refresh();
    }
  }

  tell(text, failed = false) {
    setText(byId("outcome"), text);
    byId("outcome").classList.toggle("failed", failed);
  }
}
