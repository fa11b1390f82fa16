// Dialogs stand outside the page that refreshes, so nothing disturbs what is typed in one.

import {h, patch} from './dom.js';
import {button, submitted} from './parts.js';
import {refresh} from './state.js';

let noticeTimer;

export function notify(text, tone = 'good') {
  const notice = document.getElementById('notice');
  patch(notice, h('p', {class: tone}, text));
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => patch(notice), tone === 'good' ? 5000 : 12_000);
}

// attempt runs what needs no question, and reports its outcome.
export async function attempt(act) {
  try {
    const outcome = await act();
    if (outcome) notify(outcome);
  } catch (error) {
    notify(error.message, 'bad');
  }
  refresh();
}

// show opens a dialog. Its view is given a function that closes it.
export function show(label, view) {
  const dialog = document.body.appendChild(document.createElement('dialog'));
  const draw = () => patch(dialog, view(() => dialog.close(), draw));
  dialog.ariaLabel = label;
  dialog.onclose = () => dialog.remove();
  draw();
  dialog.showModal();
}

export const closeAll = () => document.querySelectorAll('dialog').forEach(dialog => dialog.close());

// ask runs act with the form's fields once the user agrees. A refusal stays in the dialog.
export function ask({question, text, fields, verb, danger, act}) {
  let busy = false, problem = '';
  show(question, (close, draw) => h('form', {
    onsubmit: submitted(async (values, form) => {
      if (busy) return;
      [busy, problem] = [true, ''];
      draw();
      try {
        notify(await act(values));
        close();
      } catch (error) {
        problem = error.message;
        if (!form.isConnected) notify(problem, 'bad');
      }
      busy = false;
      draw();
      refresh();
    }),
  },
  h('h2', null, question), h('p', null, text), fields,
  h('p.problem', {role: 'alert'}, problem),
  h('div.tools', null,
    button('Back', close, {autofocus: !fields}),
    h('button', {class: danger ? 'danger' : 'primary', 'aria-disabled': String(busy)}, verb))));
}

export const field = (label, attributes) =>
  h('label', null, h('span', null, label), h('input', {autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...attributes}));
