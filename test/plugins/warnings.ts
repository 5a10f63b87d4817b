import { onTestFinished } from 'vitest';

/** The warnings about a model from now on. */
export function warningsOn({ modelName }) {
  const warnings = [];
  const listener = ({ code, message }) => message.startsWith(modelName) && warnings.push({ code, message });
  process.on('warning', listener);
  onTestFinished(() => void process.off('warning', listener));
  return warnings;
}
