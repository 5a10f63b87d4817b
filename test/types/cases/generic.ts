import { and, batch, gt, increment, oneOf, or } from 'liverepo';
import type { CallOptions, Includes, OrderBy, Patch, Query, Repository, RepositoryOptions, Result } from 'liverepo';
import type { SelectPath, Where, WithId } from 'liverepo';
import { FirebaseRepository } from 'liverepo/firebase';
import { MongooseRepository } from 'liverepo/mongoose';
import { db } from './support.js';

interface Owned {
  tenant: string;
  audit: { version: number };
}

// The fields that the constraint names can be used.
export async function ofTenant<T extends Owned>(repository: Repository<T>, tenant: string, more: Where<T>) {
  const where: Where<T> = { tenant, id: oneOf(['a']), 'audit.version': gt(1) };
  const orderBy: OrderBy<T> = { tenant: 'asc', 'audit.version': 'desc' };
  const records: WithId<T>[] = await repository.find({ where, orderBy });
  await repository.find({ where: { tenant }, orderBy: { tenant: 'asc', id: 'asc' } });
  await repository.count({ where: and(more, { tenant }, or({ id: 'a' }, { id: 'b' })) });
  await repository.get('a', { where: { tenant } });
  await repository.update('a', { tenant, 'audit.version': increment() }, { where: { tenant } });
  await repository.updateMany({ where: { tenant } }, { tenant: 'other' });
  await batch((b) => b.merge(repository, 'a', { tenant }));
  const [selected] = await repository.find({ select: ['tenant'] });

  // @ts-expect-error 'tennant' does not exist
  await repository.find({ where: { tennant: tenant } });
  // @ts-expect-error is not assignable
  await repository.find({ where: { tenant: 1 } });
  // @ts-expect-error 'tennant' does not exist
  await repository.find({ orderBy: { tennant: 'asc' } });
  // @ts-expect-error is not assignable
  await repository.find({ orderBy: { tenant: 'up' } });
  // @ts-expect-error is not assignable
  await repository.merge('a', { tenant: 1 });
  return [records[0].tenant, selected.tenant] satisfies string[];
}

export class Tenanted<Doc, T extends Owned> extends MongooseRepository<Doc, T> {
  of(tenant: string) {
    return this.find({ where: { tenant } });
  }
}

// A subclass that is generic can pass on its options, and override methods with the exported types.
export class Logged<T extends object> extends FirebaseRepository<T> {
  constructor(options: RepositoryOptions<T, T>) {
    super(db.ref('logged'), options);
  }

  override find<
    Selected extends SelectPath<T> | undefined = undefined,
    Included extends Includes<T> = Record<never, never>,
  >(query?: Query<T, Selected, Included>): Promise<Result<T, Selected, Included>[]> {
    return super.find(query);
  }

  override update(id: string, patch: Patch<T>, options?: CallOptions): Promise<WithId<T>> {
    return super.update(id, patch, options);
  }

  revealing(reveal: SelectPath<T>[]): Promise<WithId<T> | null> {
    return this.findOne({ reveal });
  }
}
