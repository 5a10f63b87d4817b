import { invalid } from '../../base/fault.js';
import { keyProblem } from '../../query/field.js';
import { Declaration } from './declarations.js';
import { isValidKey } from './keys.js';
import { aliasLayout, PLAIN_LAYOUT, valueLayout, type Layout } from './layout.js';

/** The checked options that say how records are stored, wherever in the database they lie. */
export interface Mapping {
  readonly declared: Declaration;
  readonly layout: Layout;
  readonly escapesIds: boolean;
  readonly idAlias: string | undefined;
  readonly valueField: string | undefined;
}

export function parseMapping(
  { fields, ids, valueField }: { fields?: unknown; ids?: unknown; valueField?: unknown },
  idAlias: string | undefined,
): Mapping {
  if (ids !== undefined && ids !== 'escaped') throw invalid('ids', `must be 'escaped', or left out`);
  if (idAlias !== undefined && !isValidKey(idAlias)) throw invalid('idAlias', 'must have none of # $ [ ] and /');
  const common = { declared: Declaration.parse(fields), escapesIds: ids === 'escaped', idAlias };
  if (valueField === undefined) {
    return { ...common, valueField, layout: idAlias === undefined ? PLAIN_LAYOUT : aliasLayout(idAlias) };
  }
  if (typeof valueField !== 'string' || valueField === 'id' || keyProblem(valueField) || !isValidKey(valueField)) {
    throw invalid('valueField', `must be the name of a field other than "id", such as 'score'`);
  }
  if (idAlias !== undefined) throw invalid('idAlias', 'has no use beside valueField, as a bare value has no fields');
  return { ...common, valueField, layout: valueLayout(valueField) };
}
