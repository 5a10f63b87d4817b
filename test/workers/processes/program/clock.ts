// This process's clocks. It must be loaded before the library, which keeps the functions that it finds.
import timers from 'node:timers';

const HOURS_WRONG = Number(process.argv[2]);
const TICK_MS = 100;

const TrueDate = Date;
const wrongTime = () => TrueDate.now() + HOURS_WRONG * 3_600_000;
globalThis.Date = new Proxy(TrueDate, {
  construct: (target, args, newTarget) => Reflect.construct(target, args.length > 0 ? args : [wrongTime()], newTarget),
  get: (target, name) => (name === 'now' ? wrongTime : target[name]),
});

const [trueNow, trueSetTimeout] = [performance.now.bind(performance), timers.setTimeout];
let [lastLook, missed] = [0, 0];
let ticker;

/** The steady clock then stands still while the process is stopped, as it does on a machine that is suspended. */
export function missPauses(isOn) {
  clearInterval(ticker);
  lastLook = trueNow();
  ticker = isOn ? setInterval(steadyNow, TICK_MS) : undefined;
}

function steadyNow() {
  const time = trueNow();
  if (ticker && time - lastLook > 5 * TICK_MS) missed += time - lastLook;
  lastLook = time;
  return time - missed;
}

performance.now = steadyNow;

/** A timer that ran during a missed pause starts again. */
timers.setTimeout = (callback, delay, ...args) => {
  const missedSoFar = () => (steadyNow(), missed);
  let before = missedSoFar();
  const timer = trueSetTimeout(() => {
    if (before === missedSoFar()) return callback(...args);
    before = missed;
    timer.refresh();
  }, delay);
  return timer;
};
