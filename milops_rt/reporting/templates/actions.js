// The page's buttons, over the JSON API. Users' words are only ever set as text.
const $ = (id) => document.getElementById(id);
const fields = $("order")?.elements;
const NOTE_SHOWN_MS = 15000;
let names, drafts = [], previewed, confirmed, asked = 0, noteTimer;

async function call(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, body && post);
  const answer = await response.json().catch(() => ({ error: `The controller answers ${response.status}. Log in again.` }));
  if (answer.error) throw new Error(answer.error);
  return response.status === 202 ? call(`what-if/${answer.number}?html`) : answer;
}

async function attempt(dialog, work) {
  const problem = dialog.querySelector(".problem");
  problem.textContent = "";
  try {
    await work();
  } catch (error) {
    problem.textContent = error instanceof TypeError ? "No contact with the controller." : error.message;
  }
}

async function act(dialog, path, body) {
  const answer = await call(path, body);
  dialog.close();
  $("done").textContent = answer.detail ?? answer.answers.map((a) => `${a.topic} accepted: ${a.detail}`).join("\n");
  clearTimeout(noteTimer);
  noteTimer = setTimeout(() => ($("done").textContent = ""), NOTE_SHOWN_MS);
  await refresh();
}

function withNote(orders, note) {
  const noted = (order) => (note ? { ...order, note } : order);
  return Object.fromEntries(Object.entries(orders).map(([topic, own]) => [topic, [own].flat().map(noted)]));
}

function layOut() {
  const [kind, action, amount] = fields.what.value.split(" ");
  const isOrder = !["shed", "nothing"].includes(action);
  const shown = { target: kind !== "site", amount, from: action !== "nothing", until: action !== "nothing", id: isOrder };
  for (const [name, is] of Object.entries(shown)) {
    fields[name].disabled = fields[name].parentElement.hidden = !is;
  }
  fields.until.required = !(fields.from.required = action === "level");
  $("from-word").textContent = action === "level" ? "By" : "From (empty is now)";
  $("until-word").textContent = action === "level" ? "And until (optional)" : "Until";
  $("target-kind").textContent = kind[0].toUpperCase() + kind.slice(1);
  $("unit").textContent = amount ? `Amount, ${names.units[amount]}` : "";
  $("targets").replaceChildren(...(names[kind] ?? []).map((name) => new Option(name)));
  if (!names[kind]?.includes(fields.target.value)) fields.target.value = names[kind]?.length === 1 ? names[kind][0] : "";
  for (const button of $("order").querySelectorAll("[value=book], [value=add]")) button.hidden = !isOrder;
}

function draft() {
  const [kind, action, amount] = fields.what.value.split(" ");
  const times = { [action === "level" ? "by" : "from"]: fields.from.value || null, until: fields.until.value || null };
  if (action === "nothing") return {};
  if (action === "shed") return { shed: times };
  const { id, target } = fields;
  if (!id.value && !id.dataset.without) id.value = `order-${Math.random().toString(36).slice(2, 7)}`;
  const order = { action, ...times, id: id.value || null, ...(amount && { [amount]: fields.amount.valueAsNumber }) };
  const topic = kind === "site" ? "pause" : `${kind}/${encodeURIComponent(target.value)}/override`;
  const when = Object.values(times).map((time) => time?.replace("T", " ") ?? "…").join(" to ");
  return { topic, order, words: `${fields.what.selectedOptions[0].text} ${target.value}, ${when}` };
}

function forgetPreview() {
  asked += 1;
  $("preview").replaceChildren();
  $("progress").textContent = "";
  if ($("commit")) $("commit").hidden = true;
}

async function compose(given) {
  $("composer").showModal();
  await attempt($("composer"), async () => {
    $("order").reset();
    forgetPreview();
    drafts = [];
    $("drafts").replaceChildren();
    names ??= await call("site");
    for (const [name, value] of Object.entries({ until: $("live").dataset.soon, ...given })) fields[name].value = value ?? "";
    fields.id.dataset.without = "id" in given && !given.id ? "yes" : "";
    fields.id.readOnly = fields.target.readOnly = "id" in given;
    layOut();
    fields.what.focus();
  });
}

async function submitOrder(step) {
  const own = draft(), orders = {};
  forgetPreview();
  if (step === "add") {
    drafts.push(own);
    $("drafts").append(Object.assign(document.createElement("li"), { textContent: own.words }));
    fields.id.value = fields.target.value = fields.id.dataset.without = "";
    fields.id.readOnly = fields.target.readOnly = false;
    return fields.what.focus();
  }
  for (const { topic, order } of [...drafts, own]) if (topic) (orders[topic] ??= []).push(order);
  if (step === "book") return act($("composer"), "orders", { orders: withNote(orders, fields.note.value) });
  const turn = asked, question = { orders, shed: own.shed, demand_factor: fields.demand.valueAsNumber / 100 };
  $("progress").textContent = "Planning with the change and without…";
  const answer = await call("what-if?html", question).finally(() => turn === asked && ($("progress").textContent = ""));
  if (turn !== asked) return;
  $("preview").innerHTML = answer.html; // escaped by the server's templates
  previewed = answer.orders;
  if ($("commit")) $("commit").hidden = !Object.keys(previewed).length;
}

document.addEventListener("click", async ({ target }) => {
  const { compose: given, post, body, ask, close, logout } = target.closest("button")?.dataset ?? {};
  if (close !== undefined) target.closest("dialog").close();
  if (logout !== undefined) await call("logout", {}).finally(() => location.reload());
  if (given) await compose(JSON.parse(given));
  if (post) {
    confirmed = { post, body: JSON.parse(body) };
    $("question").textContent = ask;
    $("confirm").querySelector("form").reset();
    $("confirm").querySelector(".problem").textContent = "";
    $("confirm").showModal();
  }
  if (target.id === "commit") {
    await attempt($("composer"), () => act($("composer"), "orders", { orders: withNote(previewed, fields.note.value) }));
  }
});

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const dialog = event.target.closest("dialog"), note = event.target.elements.note.value;
  if (dialog.id === "composer") return attempt(dialog, () => submitOrder(event.submitter?.value));
  const { post, body } = confirmed;
  attempt(dialog, () => act(dialog, post, body.orders ? { orders: withNote(body.orders, note) } : { ...body, note }));
});

$("order")?.addEventListener("input", ({ target }) => {
  if (target !== fields.note) forgetPreview(); // only what was previewed can be committed
  if (target === fields.what) layOut();
});
