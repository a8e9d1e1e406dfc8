// Requests to the service, with the token.

const POLL_MS = 1500;
let token = "";

// A proxy may serve the site below any path, so every address is relative to this.
export const ROOT = new URL("..", import.meta.url).pathname;

export const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));
const authorization = () => (token ? { Authorization: `Bearer ${encodeURI(token)}` } : {});

export function useToken(offered) {
  token = offered;
}

// A `status` of 0 means that no answer came.
export class Refusal extends Error {
  constructor(status, answer, retryAfter) {
    super(typeof answer?.detail === "string" ? answer.detail : status ? `error ${status}` : "no connection");
    Object.assign(this, { status, retryAfter: Number(retryAfter) });
  }
}

export async function ask(path, method = "GET", json = undefined) {
  const headers = { ...authorization(), ...(json && { "Content-Type": "application/json" }) };
  const response = await fetch(ROOT + path, { method, headers, body: JSON.stringify(json) }).catch(() => null);
  if (!response?.ok) throw new Refusal(response?.status ?? 0, await response?.json().catch(() => null));
  return response;
}

// Null if nothing has changed.
export async function read(...request) {
  const response = await ask(...request);
  return response.status === 204 ? null : response.json();
}

// `parts` are pairs of a field and a file. Unlike fetch, XMLHttpRequest reports how much has been sent.
export function send(path, parts, onProgress = () => {}) {
  const [request, body] = [new XMLHttpRequest(), new FormData()];
  for (const part of parts) body.append(...part);
  request.open("POST", ROOT + path);
  request.responseType = "json";
  for (const header of Object.entries(authorization())) request.setRequestHeader(...header);
  request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
  request.send(body);
  return new Promise((resolve, reject) => {
    request.onloadend = () => {
      const answer = request.response;
      if (answer && !answer.detail) resolve(answer); // a file over a limit has an entry too
      else reject(new Refusal(request.status, answer, request.getResponseHeader("Retry-After")));
    };
  });
}

// Runs `step` again and again while the page is in sight, never two at a time. The result hastens the next.
export function poll(step, onError) {
  let [wake, hurried] = [() => {}, false];
  (async () => {
    for (;;) {
      hurried = false;
      if (!document.hidden) await step().catch(onError);
      if (!hurried) await Promise.race([sleep(POLL_MS), new Promise((resolve) => (wake = resolve))]);
    }
  })();
  return () => {
    hurried = true;
    wake();
  };
}
