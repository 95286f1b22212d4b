// Packs a function for tasks, with the values that it needs. task.js unpacks it.
(function () {
  const MAX_DEPTH = 100;
  const NAME = /[\p{ID_Start}$_][\p{ID_Continue}$]*/gu;
  const globalEval = eval;
  const sourceOf = Function.prototype.call.bind(Function.prototype.toString);
  const builtInNames = new Set(Object.getOwnPropertyNames(globalThis));
  let builtInPaths;

  // Such as ["Math", "floor"], for a function that every task has already.
  function builtInPath(fn) {
    builtInPaths ??= new Map(
      [...builtInNames].flatMap((name) => {
        const members = name === "globalThis" ? {} : Object.getOwnPropertyDescriptors(Object(globalThis[name]));
        const inner = Object.entries(members).map(([member, { value }]) => [value, [name, member]]);
        return [...inner, [globalThis[name], [name]]];
      }),
    );
    return builtInPaths.get(fn);
  }

  // `let`, `const` and `class` make globals that are no properties of the global object. Keywords name nothing.
  function globalNamed(name) {
    try {
      return name.match(NAME)?.[0] === name ? { value: globalEval(`({ ${name} })`)[name] } : null;
    } catch {
      return null;
    }
  }

  const isScripted = (value) => typeof value === "function" && value.fileName === "job.js";

  // As a tree of JSON in which every array begins with its kind.
  function encode(value, functions, what, depth = 0) {
    const each = (items) => Array.from(items, (item) => encode(item, functions, what, depth + 1));
    if (depth > MAX_DEPTH) {
      throw new TypeError(`${what} contains itself, or is nested more than ${MAX_DEPTH} deep`);
    }
    if (value === null || typeof value === "string" || typeof value === "boolean") return value;
    if (typeof value === "number") return Number.isFinite(value) ? value : ["number", String(value)];
    if (typeof value === "bigint") return ["bigint", String(value)];
    if (value === undefined) return ["undefined"];
    if (isScripted(value)) return ["function", functions.push(value) - 1];
    if (typeof value === "function" && builtInPath(value)) return ["builtin", builtInPath(value)];
    if (Array.isArray(value)) return ["array", each(value)];
    if (value instanceof Date) return ["date", String(value.getTime())];
    if (value instanceof RegExp) return ["regexp", [value.source, value.flags]];
    if (value instanceof Map) return ["map", each(value)];
    if (value instanceof Set) return ["set", each(value)];
    if (typeof value === "object" && [null, Object.prototype].includes(Object.getPrototypeOf(value))) {
      return ["object", Object.entries(value).map(([name, member]) => [name, each([member])[0]])];
    }
    const kind = typeof value === "function" ? "bound or generated function" : (value.constructor?.name ?? "such value");
    throw new TypeError(`${what} cannot be sent to tasks, since it has a ${kind}`);
  }

  // The global functions that are named by those in `functions`, directly or through others, come along unasked.
  function pack(fn, broadcasts, params, joins) {
    const functions = [];
    const packed = { joins, fn: encode(fn, functions, "the function"), params: encode(params, functions, "params") };
    const globals = new Map([...broadcasts].map(([name, value]) => [name, encode(value, functions, `'${name}'`)]));
    const seen = new Set(["params", ...globals.keys()]);
    for (const sent of functions) {
      for (const name of sourceOf(sent).match(NAME) ?? []) {
        const value = seen.has(name) ? null : globalNamed(name)?.value;
        seen.add(name);
        const isAlias = typeof value === "function" && !builtInNames.has(name) && builtInPath(value);
        if (isScripted(value) || isAlias) {
          globals.set(name, encode(value, functions, `'${name}'`));
        }
      }
    }
    return {
      closure: JSON.stringify({ ...packed, globals: [...globals], sources: functions.map((sent) => sourceOf(sent)) }),
      lines: functions.map((sent) => sent.lineNumber),
    };
  }

  // An error from deep within a value has no room in its stack for the script's line.
  function packOrBlame(...what) {
    try {
      return pack(...what);
    } catch (error) {
      throw error instanceof TypeError ? new TypeError(error.message) : error;
    }
  }

  return { globalNamed, pack: packOrBlame };
});
