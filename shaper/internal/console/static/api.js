// Calls to the public API. Paths are relative, so a proxy may add a prefix.

const readWithin = 8_000;
const changeWithin = 120_000;

// A Problem is a refusal by Sluice, or with status 0 the lack of any answer from it.
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

// stored is a value in the browser's storage, or in memory where that is forbidden.
export function stored(storage, name) {
  let value = null;
  try {
    value = window[storage].getItem(name);
  } catch { /* nothing was kept */ }
  return {
    get: () => value,
    set(fresh) {
      value = fresh;
      try {
        if (fresh === null) window[storage].removeItem(name);
        else window[storage].setItem(name, fresh);
      } catch { /* it lasts as long as the page */ }
    },
  };
}

export const secret = stored('sessionStorage', 'sluice-token');

export async function call(method, path, body, token = secret.get()) {
  let response, answer;
  try {
    response = await fetch(`v1/${path}`, {
      method, body: JSON.stringify(body), cache: 'no-store',
      headers: token ? {Authorization: `Bearer ${token}`} : {},
      signal: AbortSignal.timeout(method === 'GET' ? readWithin : changeWithin),
    });
    answer = await response.json();
  } catch { /* reported below, as is a proxy's own error */ }
  if (answer && response.ok) return answer;
  if (answer?.code && answer.detail) throw new Problem(response.status, answer.detail);
  const cause = response && !response.ok ? `Something in front of Sluice answered ${response.status}.` : 'Sluice does not answer.';
  throw new Problem(0, method === 'GET' ? cause : `${cause} The change may still have been made.`);
}

// query writes the parameters that are set. An empty one is set: it is the empty key.
export function query(params) {
  const text = String(new URLSearchParams(Object.entries(params).filter(([, value]) => value !== undefined)));
  return text && `?${text}`;
}

export const get = (path, params = {}) => call('GET', path + query(params));
export const post = (path, body) => call('POST', path, body);
