import type { CountedCondition, Coverage } from './coverage.js';

const STATES = {
  never: 'never ran',
  error: 'gave an error',
  'one-sided': 'only true, or only false',
  both: 'true and false, or a constant',
} as const;

type State = keyof typeof STATES;

/** The report as one file that needs no server, since test suites save it before the emulator stops. */
export function coveragePage(coverage: Coverage, style: string): string {
  const head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">';
  const body = `<header><h1>Rules coverage</h1></header><main>${coverageHtml(coverage)}</main>`;
  return `<!doctype html><html lang="en">${head}<title>Rules coverage</title><style>${style}</style>${body}</html>`;
}

/** The text of the rules, line by line. Under each rule stand the counts of its expressions. */
export function coverageHtml({ namespaces, source, expressions, neverRan }: Coverage): string {
  // Parts follow their whole, and so paint over it.
  const states = new Array<State | undefined>(source.length).fill(undefined);
  for (const expression of expressions) states.fill(stateOf(expression), expression.start, expression.end);
  const rules = groupByRule(expressions);

  const lines = Array.from(source.matchAll(/([^\r\n]*)(?:\r\n?|\n|$)/g), ({ 1: text = '', index: start }, index) => {
    if (start === source.length) return '';
    let html = `<div class="line"><span class="number">${index + 1}</span><code>${marked(text, states.slice(start, start + text.length))}</code></div>`;
    while (rules[0] && rules[0][0]!.end <= start + text.length) html += countsHtml(rules.shift()!);
    return html;
  });
  const place = namespaces.length === 1 ? namespaces[0]! : `${namespaces.length} namespaces`;
  const summary = `${expressions.length - neverRan.length} of ${expressions.length} expressions ran`;
  const legend = Object.entries(STATES).map(([state, meaning]) => `<mark class="${state}">${meaning}</mark>`);
  return `<p class="summary"><strong>${summary}</strong> in ${escape(place)}. An admin's requests run no rules.</p>
<p class="legend">${legend.join(' ')}</p><div class="source">${lines.join('')}</div>`;
}

function stateOf(counts: CountedCondition): State {
  if (counts.error > 0) return 'error';
  if (counts.true + counts.false === 0) return 'never';
  // A rule that is just `false` has only one side.
  const isConstant = counts.text === 'true' || counts.text === 'false';
  return isConstant || (counts.true > 0 && counts.false > 0) ? 'both' : 'one-sided';
}

function groupByRule(expressions: readonly CountedCondition[]): CountedCondition[][] {
  const groups: CountedCondition[][] = [];
  for (const expression of expressions) {
    if (groups.at(-1)?.[0]?.rule === expression.rule) groups.at(-1)?.push(expression);
    else groups.push([expression]);
  }
  return groups;
}

function marked(text: string, states: readonly (State | undefined)[]): string {
  let html = '';
  for (let start = 0, end = 1; start < text.length; end++) {
    if (end < text.length && states[end] === states[start]) continue;
    const piece = escape(text.slice(start, end));
    html += states[start] ? `<mark class="${states[start]}">${piece}</mark>` : piece;
    start = end;
  }
  return html;
}

function countsHtml(rule: readonly CountedCondition[]): string {
  const rows = rule.map((expression, index) => {
    const state = stateOf(expression);
    const outcomes = (['true', 'false', 'error'] as const).filter((outcome) => expression[outcome] > 0);
    const counts = outcomes.map((outcome) => `${expression[outcome].toLocaleString('en')}\u00a0${outcome}`).join(', ');
    const name = index === 0 ? `<b>${escape(expression.rule)}</b>` : `<code>${escape(expression.text)}</code>`;
    return `<li><mark class="${state}">${counts || STATES.never}</mark> ${name}</li>`;
  });
  return `<ul class="counts">${rows.join('')}</ul>`;
}

function escape(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
