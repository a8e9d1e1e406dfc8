// Vectors are arrays of three numbers, and matrices arrays of rows.

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const plus = (a, b, times = 1) => a.map((value, axis) => value + times * b[axis]);
export const distance = (a, b) => Math.hypot(...plus(a, b, -1));
export const apply = (rows, vector) => rows.map((row) => dot(row, vector));
export const combine = (rows, weights) => rows.reduce((sum, row, n) => plus(sum, row, weights[n]), [0, 0, 0]);
export const clamp = (value, least, most) => Math.min(most, Math.max(least, value));
export const triples = (flat) => Array.from({ length: flat.length / 3 }, (_, n) => flat.slice(3 * n, 3 * n + 3));
