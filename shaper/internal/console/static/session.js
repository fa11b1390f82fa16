// Signing in and out, and the bar at the top.

import {call, secret, stored} from './api.js';
import {closeAll, field} from './dialogs.js';
import {h} from './dom.js';
import {forget} from './history.js';
import {button, pill, submitted} from './parts.js';
import {can, redraw, refresh, state} from './state.js';

const theme = stored('localStorage', 'sluice-theme');
let refusal = '';

// signOut drops the token, and all that was seen with it.
export function signOut(why = '') {
  refusal = why;
  secret.set(null);
  forget();
  closeAll();
  Object.assign(state, {asking: true, token: null, trouble: null, queues: null, limits: [], nodes: [], lists: {}});
  redraw();
}

async function signIn({token}) {
  try {
    if (!/^[!-~]+$/.test(token.trim())) throw new Error('A token is printable ASCII, without spaces.');
    await call('GET', 'token', undefined, token.trim());
    secret.set(token.trim());
    refresh();
  } catch (error) {
    refusal = error.status === 401 ? 'This Sluice does not know that token.' : error.message;
    redraw();
  }
}

export const signInPage = () => h('form.panel.alone', {onsubmit: submitted(signIn)},
  h('h1', null, 'Sign in'),
  h('p', null, 'This Sluice needs a token: one with the role read to look, or admin to act. It is kept in this tab only.'),
  h('div.fields', null, field('Token', {name: 'token', type: 'password', required: true})),
  h('p.problem', {role: 'alert'}, refusal), h('button.primary', null, 'Sign in'));

export const unreadablePage = () => h('div.panel.alone', null,
  h('h1', null, 'This token cannot read'),
  h('p', null, `The token ${state.token.name} can ${state.token.can.join(' and ')}. The console needs one with the role read or admin.`),
  button('Use another token', () => signOut(), {class: 'primary'}));

export function bar() {
  const {token, trouble} = state, chosen = theme.get() ?? 'auto';
  const next = () => {
    theme.set({auto: 'light', light: 'dark'}[chosen] ?? null);
    redraw();
  };
  document.documentElement.dataset.theme = chosen;
  return [
    h('a.brand', {href: '#/'}, h('img', {src: 'console/icon.svg', alt: '', width: 24, height: 24}), 'Sluice'),
    trouble ? pill('bad', trouble.status ? 'Refused' : 'Offline') : state.queues && pill('good', 'Live'),
    h('div.tools', null,
      token && !token.anonymous && [
        h('span.muted', null, token.name, can('read') && !can('admin') && ' · read-only', token.queues && ' · some queues'),
        button('Sign out', () => signOut()),
      ],
      button(`Theme: ${chosen}`, next, {key: 'theme'})),
  ];
}
