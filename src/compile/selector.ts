import type { LabelSelector } from '../api/fields.js';
import type { Labels } from '../api/resources.js';
import { own } from './context.js';

/** No selector selects everything. */
export function selects(selector: LabelSelector | undefined, labels: Labels = {}): boolean {
  if (!selector) return true;
  const { matchLabels = {}, matchExpressions = [] } = selector;
  return (
    Object.entries(matchLabels).every(([key, value]) => own(labels, key) === value) &&
    matchExpressions.every(({ key, operator, values }) => {
      const value = own(labels, key);
      const found = value !== undefined && (operator.endsWith('In') ? values?.includes(value) === true : true);
      return found === (operator === 'In' || operator === 'Exists');
    })
  );
}
