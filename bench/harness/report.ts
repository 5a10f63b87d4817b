import { bytes, figure, table } from '../support/format.js';
import { ROUND_TRIP_MS } from './link.js';
import type { CountResult, FootprintResult, GrowthResult, Result, SpeedResult, Timing } from './results.js';
import { median, spread } from './statistics.js';

const SPEED_NOTE =
  "Time is liverepo's median over the rounds, ± half the interquartile range. Speed is the baseline's median over it.";
const FAR_NOTE =
  "Round trips and bytes are liverepo's, and then the baseline's. Requests that travel together are one round trip.";
const SPEED_COLUMNS = ['Baseline', 'Time', 'Speed', 'Target'];
const GROWTH_NOTE = 'The live heap is what survives a full garbage collection in the whole process, buffers included.';

/** The results as Markdown, a table for each kind. */
export function report(results: readonly Result[]): string {
  const speeds = results.filter((result) => result.kind === 'speed');
  const near = speeds.filter(({ traffic }) => traffic.length === 0).map(speedRow);
  const far = speeds.filter(({ traffic }) => traffic.length > 0).map(farRow);
  const growths = results.filter((result) => result.kind === 'growth').map(growthRow);
  const footprints = results.filter((result) => result.kind === 'footprint').map(footprintRow);
  const counts = results.filter((result) => result.kind === 'count').map(countRow);
  return [
    ...section(['Work', ...SPEED_COLUMNS], near),
    ...section([`Work, at ${ROUND_TRIP_MS} ms`, 'Round trips', 'Bytes', ...SPEED_COLUMNS], far, FAR_NOTE),
    ...(speeds.length > 0 ? [SPEED_NOTE] : []),
    ...section(['Counted', 'liverepo', 'At most', 'Context'], counts),
    ...section(['Peak live heap', 'Before', 'Light', 'Heavy', 'Ratio', 'At most'], growths, GROWTH_NOTE),
    ...section(['Held in memory', 'Heap each', 'Under'], footprints),
  ].join('\n\n');
}

function section(header: readonly string[], rows: readonly string[][], ...notes: string[]): string[] {
  return rows.length === 0 ? [] : [table(header, rows), ...notes];
}

function speedRow({ work, samples, baseline, target }: SpeedResult): string[] {
  if (!baseline) return [work, 'not run', time(samples)];
  const ratio = median(baseline.samples) / median(samples);
  const goal = target === undefined ? '' : judged(`${target}×`, ratio >= target);
  return [work, baseline.name, time(samples), `${figure(ratio)}×`, goal];
}

function farRow(result: SpeedResult): string[] {
  const sides: Timing[] = result.baseline ? [result, result.baseline] : [result];
  const roundTrips = sides.map(({ traffic }) => figure(median(traffic.map((round) => round.roundTrips))));
  const sizes = sides.map(({ traffic }) => bytes(median(traffic.map((round) => round.bytes))));
  return speedRow(result).toSpliced(1, 0, roundTrips.join(' / '), sizes.join(' / '));
}

function countRow({ work, unit, count, target, context }: CountResult): string[] {
  const show = unit === 'bytes' ? bytes : figure;
  return [work, show(count), judged(show(target), count <= target), context];
}

function growthRow({ work, idle, small, large, target }: GrowthResult): string[] {
  const ratio = large / small;
  return [work, bytes(idle), bytes(small), bytes(large), `${figure(ratio)}×`, judged(`${target}×`, ratio <= target)];
}

function footprintRow({ work, bytesEach, target }: FootprintResult): string[] {
  return [work, bytes(bytesEach), target === undefined ? '' : judged(bytes(target), bytesEach < target)];
}

function time(samples: readonly number[]): string {
  return `${figure(median(samples))} ms ±${Math.round(100 * spread(samples))}%`;
}

function judged(target: string, isMet: boolean): string {
  return isMet ? target : `${target} MISSED`;
}
