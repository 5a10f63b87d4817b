/** A value that has an order. */
export type Comparable = string | number | bigint | boolean | Date;

/** A value that a field can be compared with. `null` stands for null or absent. */
export type Scalar = Comparable | null;

/** The fields of `T` but for `id`. */
export type WithoutId<T> = { [Key in keyof T as Key extends 'id' ? never : Key]: T[Key] };

/** The id of a record: its text, or an ObjectId. */
export type Id = string | { toHexString(): string };
