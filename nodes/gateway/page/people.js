// The admin's page: uploads that await approval, and the contributors.

import { ask, poll, read, ROOT } from "./api.js";
import { element, make, render } from "./dom.js";
import { decide } from "./moderation.js";
import { complain } from "./session.js";
import { may, models, state, watch } from "./state.js";
import { count, modelName, sentence } from "./words.js";

const QUEUE_SHOWN = 20;
let examining = Promise.resolve(); // one photo at a time, since each takes the service a moment

function action(words, kind, act) {
  const onclick = async ({ currentTarget: button }) => {
    button.disabled = true;
    await act();
    button.disabled = false;
    hurry();
  };
  return make(`button.link.${kind}`, { onclick }, words);
}

async function examine(id, thumb, fit) {
  if (!thumb.isConnected) return;
  const picture = await ask(`v1/images/${id}/picture`).then((response) => response.blob(), () => null);
  if (picture) thumb.append(make("img", { alt: "", src: URL.createObjectURL(picture), onload: ({ target }) => URL.revokeObjectURL(target.src) }));
  const { outcome, model, cause } = await read(`v1/images/${id}/location`);
  fit.textContent = outcome === "found" ? `would fit ${modelName(model)}` : sentence(cause);
  fit.dataset.tone = outcome === "found" && model === models()[0]?.number ? "good" : "doubtful";
}

function queued({ id, name, contributor, sent, total }) {
  if (id === undefined) return make("h2", {}, `${count(total, "upload")} to approve`);
  const [thumb, fit] = [make("span.thumb.large"), make("span.state", {}, "being located")];
  examining = examining.then(() => examine(id, thumb, fit)).catch(() => (fit.textContent = "could not be located"));
  const refusal = (bar) => decide(`v1/images/${id}?bar=${bar}`, undefined, "DELETE");
  return make("div.row", {}, thumb, make("div", {},
    make("span.name", {}, name), fit,
    make("small", {}, `from ${contributor ?? "the shared token"}, ${new Date(1000 * sent).toLocaleString()}`),
    make("div.actions", {}, action("Take", "approve", () => decide(`v1/images/${id}/approval`)),
      action("Refuse", "refuse", () => refusal(false)), action("Refuse and bar", "bar", () => refusal(true)))));
}

function person({ name, revoked, files, bytes }) {
  const revoke = () => confirm(`Revoke the token of ${name}? Their files stay.`)
    && decide(`v1/contributors?${new URLSearchParams({ name })}`, undefined, "DELETE");
  return make("li.row", {},
    make("div", {}, make("span.name", {}, name), make("small", {}, `${count(files, "file")}, ${(bytes / 1e6).toFixed(1)} MB`)),
    revoked ? make("small", {}, "revoked") : action("Revoke", "revoke", revoke));
}

async function refresh() {
  if (state.tab !== "people" || !may("moderate")) return;
  const [{ images, total }, { contributors }] = await Promise.all([
    read(`v1/images?state=waiting&limit=${QUEUE_SHOWN}`), read("v1/contributors")]);
  render(element("queue"), total ? [{ total }, ...images] : [], queued);
  render(element("people"), contributors, person);
}

const hurry = poll(refresh, complain);
watch(["tab", "access"], hurry);

element("invite").onsubmit = async (event) => {
  event.preventDefault();
  const field = event.target.elements.name;
  const taken = [...element("people").querySelectorAll(".name")].some((node) => node.textContent.toLowerCase() === field.value.trim().toLowerCase());
  if (taken && !confirm(`${field.value} is a contributor already. Replace their token?`)) return;
  try {
    const { name, link, qr_code: src } = await read("v1/contributors", "POST", { name: field.value, address: location.origin + ROOT });
    element("invitation").replaceChildren(make("p", {}, `Give this to ${name}. It is shown only now.`),
      make("p", {}, make("code", {}, link)), make("img", { src, alt: "The link as a QR code" }));
    field.value = "";
  } catch (error) {
    element("invitation").replaceChildren(make("p", { tone: "bad" }, sentence(error.message)));
  }
  hurry();
};
