// What the page knows, and where it is.

import {query} from './api.js';

export const state = {
  token: null, // what GET /v1/token said
  asking: false, // for a token
  trouble: null, // why the last refresh failed
  heardAt: 0,
  queues: null, limits: [], nodes: [], countedBy: '',
  lists: {}, // the keys and jobs of the queue on show
  span: 60_000, // of the charts
  cursor: null, // the chart being pointed at, and where
  filter: '',
};

export const can = role => state.token?.can.includes(role) ?? false;

// redraw shows the state as it is, and refresh asks the server first.
export const redraw = () => dispatchEvent(new Event('redraw'));
export const refresh = () => dispatchEvent(new Event('refresh'));

// place reads an address such as #/queues/orders?state=dead.
export function place() {
  const [, kind = '', name = '', search] = /^#\/(queues|limits)\/([\w-]+)(\?.*)?$/.exec(location.hash) ?? [];
  return {kind, name, params: Object.fromEntries(new URLSearchParams(search))};
}

export const address = (kind, name, params = {}) => `#/${kind}/${name}${query(params)}`;

// here is the present address with some parameters changed.
export function here(changes) {
  const {kind, name, params} = place();
  return address(kind, name, {...params, ...changes});
}
