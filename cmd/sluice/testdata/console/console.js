// Uses the console as an operator would: node console.js URL CHROMIUM. Each step
// waits for what it expects, and none counts on how fast the machine is.

import assert from 'node:assert/strict';
import {once} from 'node:events';
import {chromium} from 'playwright-core';

const [url, executablePath] = process.argv.slice(2);
const markup = name => `<img src=x onerror=alert(1)><b>${name}</b>"'&amp;`;
const key = `${markup('key')} #?%/é`, body = `</pre><script>alert(1)</script>${markup('body')}${'x'.repeat(300)}`, error = markup('error');

async function api(path, request) {
  const response = await fetch(`${url}/v1/${path}`, {
    method: request ? 'POST' : 'GET', body: JSON.stringify(request), headers: {Authorization: 'Bearer admin-0123456789abcdef', Connection: 'close'},
  });
  assert.ok(response.ok || path === 'check', `${path}: ${response.status}`);
  return response.json();
}

async function node(request) {
  console.log(request);
  await once(process.stdin, 'data');
}

const browser = await chromium.launch({
  executablePath, args: ['--disable-gpu', '--disable-quic'], chromiumSandbox: process.getuid?.() !== 0, timeout: 120_000,
});
const page = await browser.newPage({colorScheme: 'light'});
page.setDefaultTimeout(60_000);

const faults = [];
page.on('pageerror', fault => faults.push(fault.stack));
page.on('console', message => message.type() === 'error' && !message.text().startsWith('Failed to load resource') && faults.push(message.text()));
page.on('request', request => request.url().startsWith(`${url}/`) || faults.push(`a request to ${request.url()}`));

const dialog = page.getByRole('dialog');
const card = name => page.getByRole('article', {name});
const region = name => page.getByRole('region', {name, exact: true});
const button = (name, within = page) => within.getByRole('button', {name, exact: true});
const see = (text, within = page) => within.getByText(text).first().waitFor();
const visit = place => page.goto(`${url}/#/${place}`);
const noMarkup = async () => assert.equal(await page.locator(':is(main, dialog) :is(img, script, bdi *, pre *)').count(), 0);

async function confirm(verb) {
  await button(verb, dialog).click();
  await dialog.waitFor({state: 'detached'});
}

async function signIn(secret) {
  await page.getByLabel('Token').fill(secret);
  await page.keyboard.press('Enter');
}

const steps = {
  async 'the overview says what holds each queue'() {
    await api('queues/orders/batch', {jobs: Array.from({length: 1000}, (_, i) => ({key: i < 5 ? 'a-light' : 'z-heavy', body: i}))});
    await api('queues/orders/batch', {jobs: Array.from({length: 200}, (_, i) => ({key: 'z-heavy', body: i}))});
    await api('queues/mail/batch', {jobs: Array.from({length: 5}, () => ({key, body}))});
    await visit('');
    await see('nobody is pulling', card('orders'));
    assert.deepEqual(await card('orders').locator('dd').allTextContents(), ['1,000', '200', '0', '1 min']);
    const jobs = [];
    while (jobs.length < 3) jobs.push(...(await api('queues/mail/pull', {max: 3 - jobs.length})).jobs);
    await see('All 3 places in flight are taken', card('mail'));
    await api('queues/mail/settle', {settlements: jobs.map(({lease}) => ({lease, outcome: 'fail', error}))});
  },

  async 'the chart draws the outflow against the set rate'() {
    await api('queues/orders/pull', {max: 1});
    // The outflow has been at 0, the foot of the plot, so any other height is that job.
    await page.waitForFunction(() => /L\S+ (?!100\.0)/.test(document.querySelector('[aria-label=orders] .line.out').getAttribute('d')));
    await see('Set rate 20/s', card('orders'));
  },

  async 'rates follow from totals, and start afresh with them'() {
    assert.deepEqual(await page.evaluate(async () => {
      const [{rates, record}, {perSecond}] = await Promise.all([import('./console/history.js'), import('./console/format.js')]);
      for (const [run, at, n] of [['a', 0, 0], ['a', 1000, 10], ['a', 2000, 40], ['a', 3000, 50], ['b', 4000, 900], ['b', 4500, 904]]) record('test', {run, at, n});
      return [rates('test', 'n', 2).map(([, rate]) => rate), ['50/s', '120/min', '45/1m30s', '1/250ms', '86400/day'].map(perSecond)];
    }), [[NaN, 10, 20, 20, NaN, 8], [50, 2, 0.5, 4, 1]]);
  },

  async 'a fleeting bottleneck is outvoted, and a lasting one shows at once'() {
    assert.deepEqual(await page.evaluate(async () => {
      const {steady} = await import('./console/flow.js');
      return ['key_rate key_rate rate', 'rate rate paused', 'rate rate paused budget', 'rate consumers'].map(seen => steady(seen.split(' ')));
    }), ['key_rate', 'paused', 'budget', 'consumers']);
  },

  async 'by keyboard: a pause asks first, and Escape declines'() {
    await card('orders').getByRole('link', {name: 'orders'}).press('Enter');
    await see('z-heavy', region('Keys').getByRole('row').nth(1));
    const pause = button('Pause').first();
    await pause.press('Enter');
    await see('No job of orders will leave', dialog);
    await page.keyboard.press('Escape');
    await dialog.waitFor({state: 'detached'});
    assert.equal((await api('queues/orders')).paused, false);
    for (const name of ['Enter', 'Tab', 'Enter']) await page.keyboard.press(name);
    await see('The queue is paused');
    await dialog.waitFor({state: 'detached'});
    await page.keyboard.press('Enter'); // the focus is back on the button, which now resumes
    await see('nobody is pulling');
  },

  async 'a refresh keeps typing, and focus in a row that moves'() {
    await page.getByLabel('Filter by key').fill('a-li');
    await button('Override', region('Keys').getByRole('row', {name: 'a-light'})).focus();
    await api('queues/orders/batch', {jobs: Array.from({length: 1000}, () => ({key: 'a-light', body: 1}))});
    await api('queues/orders/batch', {jobs: Array.from({length: 500}, () => ({key: 'a-light', body: 1}))});
    await see('a-light', region('Keys').getByRole('row').nth(1));
    assert.equal(await page.getByLabel('Filter by key').inputValue(), 'a-li');
    await page.keyboard.press('Enter');
    await see('the key a-light in orders', dialog);
  },

  async 'a refused override stays in its dialog'() {
    await dialog.getByLabel('Rate', {exact: true}).fill('fast');
    await dialog.getByLabel('Weight').fill('2.5');
    await button('Apply', dialog).click();
    await see('"fast" is not a rate', dialog);
    await dialog.getByLabel('Rate', {exact: true}).fill('3/min');
    await confirm('Apply');
    assert.deepEqual((await api('queues/orders/keys?key=a-light')).keys[0].override, {rate: '3/min', weight: 2.5});
  },

  async 'jobs come in pages, and one says why it waits'() {
    await region('Keys').getByRole('link', {name: 'z-heavy'}).click();
    await see('Only z-heavy');
    await region('Jobs').getByRole('link', {name: 'Next page'}).click();
    await region('Jobs').getByRole('link', {name: 'First page'}).waitFor();
    await region('Jobs').locator('button.link').first().click();
    await see(/It is behind 1[45] jobs of its key. Jobs are due and nobody is pulling/, dialog);
    await confirm('Close');
  },

  async 'markup in keys, bodies and errors stays text'() {
    await visit('queues/mail?state=dead');
    await region('Keys').getByRole('link', {name: key}).click();
    await see(`Only ${key}`);
    await see(error, region('Jobs'));
    await region('Jobs').locator('button.link').first().click();
    await dialog.waitFor();
    assert.deepEqual(await dialog.locator('pre').allTextContents(), [error, body]);
    await noMarkup();
    await confirm('Close');
  },

  async 'a phone needs no sideways scrolling, and dark follows the system'() {
    const paper = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor), light = await paper();
    await page.emulateMedia({colorScheme: 'dark'});
    assert.notEqual(await paper(), light);
    await button('Theme: auto').click();
    assert.equal(await paper(), light);
    await page.setViewportSize({width: 360, height: 740});
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    await page.setViewportSize({width: 1280, height: 720});
  },

  async 'dead jobs are replayed and purged'() {
    await button('Replay').first().click();
    await confirm('Replay');
    await button('Purge all').click();
    await see(`Every dead job of the key ${key} in mail`, dialog);
    await confirm('Purge');
    await see('No dead jobs');
    const {counts, totals} = await api('queues/mail');
    assert.deepEqual([counts.queued, counts.dead, totals.cancelled], [3, 0, 2]);
  },

  async 'limits show their verdicts and most limited keys'() {
    for (let i = 0; i < 5; i++) for (const limit of ['api', 'trial']) await api('check', {checks: [{limit, key}]});
    await visit('');
    await see(/^Allowed1Denied0Would deny4/, card('trial'));
    await see(/^Allowed2Denied3Would deny0/, card('api'));
    await card('api').getByRole('link').click();
    await see(key, region('Most limited keys'));
    await noMarkup();
    await button('Reset').click();
    await confirm('Reset');
    assert.equal((await api('check', {checks: [{limit: 'api', key}]})).allowed, true);
  },

  async 'a lost server is shown, and found again'() {
    await node('kill');
    await see('Sluice does not answer', page.getByRole('alert'));
    await node('start');
    await page.getByText('Live', {exact: true}).waitFor();
    await see('No key was denied');
    assert.equal(await page.getByRole('alert').textContent(), '');
  },

  async 'each token gets the page that fits it'() {
    await node('kill');
    await node('start with tokens');
    await signIn('wrong');
    await see('does not know that token');
    await signIn('submit-0123456789abcdef');
    await see('The token sender can submit');
    await button('Use another token').click();

    await signIn('read-0123456789abcdef');
    await see('viewer · read-only');
    await visit('queues/mail');
    await page.reload();
    await see(key, region('Jobs'));
    assert.equal(await page.getByRole('button', {name: /Pause|Override|Purge|Cancel/}).count(), 0);
    await button('Sign out').click();

    await signIn('mail-0123456789abcdef');
    await button('Purge all').waitFor();
    await visit('');
    await card('mail').waitFor();
    assert.equal(await page.getByRole('article').count(), 1);
    await visit('queues/orders');
    await see('none of this name that this token may see');
  },
};

try {
  for (const [name, step] of Object.entries(steps)) {
    console.error(name);
    await step();
    assert.deepEqual(faults, []);
  }
} catch (failure) {
  console.error(failure, faults, await page.locator('body').innerText());
  process.exitCode = 1;
} finally {
  await browser.close();
  process.stdin.destroy();
}
