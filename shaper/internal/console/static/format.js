// Numbers, rates and times, written for people.

const whole = new Intl.NumberFormat('en-US');
const short = new Intl.NumberFormat('en-US', {notation: 'compact', maximumSignificantDigits: 3});
const seconds = {ns: 1e-9, us: 1e-6, ms: 1e-3, s: 1, m: 60, min: 60, h: 3600, d: 86400, day: 86400};

export const count = n => whole.format(n);
export const brief = n => Number.isFinite(n) ? short.format(n < 10 ? Math.round(n * 100) / 100 : n) : '–';
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;
export const words = name => name.replaceAll('_', ' ');
export const clock = at => new Date(at).toLocaleTimeString('en-GB');

// perSecond reads a rate as the API writes it, such as 50/s or 5/1m30s.
export function perSecond(rate) {
  if (!rate) return undefined;
  const [n, period] = rate.split('/');
  const terms = [...period.matchAll(/([\d.]*)([a-z]+)/g)];
  return n / terms.reduce((sum, [, size, unit]) => sum + (size || 1) * seconds[unit], 0);
}

// unitFor picks the period in which a set rate is at least 1.
export function unitFor(rate) {
  const name = rate ? ['s', 'min', 'h'].find(unit => rate * seconds[unit] >= 1) ?? 'day' : 's';
  return {scale: seconds[name], suffix: `/${name}`};
}

export function duration(ms) {
  const s = Math.round(ms / 1000);
  if (s < 1) return '<1 s';
  const pair = (large, a, small, b) => `${count(Math.floor(s / large))} ${a}` + (s % large >= small ? ` ${Math.floor(s % large / small)} ${b}` : '');
  if (s < 60) return `${s} s`;
  if (s < 3600) return pair(60, 'min', 1, 's');
  return s < 86400 ? pair(3600, 'h', 60, 'min') : pair(86400, 'd', 3600, 'h');
}

export function relative(time, now) {
  const ahead = Date.parse(time) - now;
  if (Math.abs(ahead) < 1000) return 'now';
  return ahead > 0 ? `in ${duration(ahead)}` : `${duration(-ahead)} ago`;
}

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${count(Number((bytes / 1024 ** power).toPrecision(3)))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

// visible spells out the characters that would hide, or reorder the text around them.
export const visible = text => text.replace(/[\0-\b\v\f\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\u202a-\u202e\u2066-\u2069\ufeff]/g,
  c => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);

export const cut = (text, most) => text.length > most ? `${text.slice(0, most)}…` : text;
