// Unpacks what closure.js packed, in a task's own runtime.
(function ({ parseExactly }, compile, closure, lines) {
  const MAX_PEEKS = 1_000_000;
  const { joins, fn: packedFn, params, globals, sources } = JSON.parse(closure);

  // At its own line. A method's text is no expression by itself.
  function compiled(number) {
    const text = "\n".repeat(lines[number] - 1) + sources[number];
    try {
      return compile(`(${text})`);
    } catch (error) {
      if (error instanceof SyntaxError) {
        return Object.values(compile(`({${text}})`))[0];
      }
      throw error;
    }
  }

  const DECODERS = {
    number: Number,
    bigint: BigInt,
    undefined: () => undefined,
    function: compiled,
    builtin: (path) => path.reduce((holder, name) => holder[name], globalThis),
    array: (items) => items.map(decode),
    date: (time) => new Date(Number(time)),
    regexp: ([source, flags]) => new RegExp(source, flags),
    map: (entries) => new Map(entries.map(decode)),
    set: (items) => new Set(items.map(decode)),
    object: (members) => Object.fromEntries(members.map(([name, member]) => [name, decode(member)])),
  };

  function decode(packed) {
    return Array.isArray(packed) ? DECODERS[packed[0]](packed[1]) : packed;
  }

  // Each is made when it is first read, since a class needs the one that it extends.
  for (const [name, packed] of globals) {
    const get = () => Object.defineProperty(globalThis, name, { value: decode(packed), writable: true })[name];
    Object.defineProperty(globalThis, name, { get, configurable: true });
  }
  globals.forEach(([name]) => globalThis[name]);
  globalThis.params = decode(params);
  const fn = decode(packedFn);

  // Code that asks hasNext() in one place and never names next() can only mean to count.
  const mentions = (word) => sources.join("\n").split(word).length - 1;
  const counts = !joins && mentions(/\bhasNext\b/) === 1 && mentions(/\bnext\b/) === 0;

  // `values` are the first, and `more(serial)` gives the next until there are none. Each step here is paid for every
  // value, so the usual case comes first.
  function iterate(values, more, serial) {
    var count = values.length;
    var at = 0;
    var peeks = 0;

    function hasAny() {
      if (at >= count) {
        values = more(serial) ?? [];
        count = values.length;
        at = 0;
      }
      return at < count;
    }

    return {
      hasNext() {
        if (++peeks === 1 && at < count) return true;
        if (peeks > 1 && counts) {
          at++;
        } else if (peeks > MAX_PEEKS) {
          throw new Error("reduce_fn calls hasNext() again and again without next(), so it would never end");
        }
        return hasAny();
      },

      next() {
        peeks = 0;
        if (at < count || hasAny()) return values[at++];
        throw new RangeError("next() was called after the key's last value");
      },

      *[Symbol.iterator]() {
        while (peeks < 2 || !counts) {
          if (!hasAny()) return;
          peeks = 0;
          yield values[at++];
        }
        throw new Error("reduce_fn calls hasNext() twice without next(), which counts values, and then iterates");
      },
    };
  }

  function join(key, values) {
    const joined = {};
    while (values.hasNext()) {
      const value = parseExactly(values.next());
      if (typeof value !== "object" || value === null || Array.isArray(value)) {
        throw new TypeError(`join merges objects, but the key '${key}' has the value ${JSON.stringify(value)}`);
      }
      Object.assign(joined, value);
    }
    return fn ? fn(joined) : [[key, joined]];
  }

  const reducer = joins ? join : fn;
  return { map: fn, reduce: (key, values, more, serial) => reducer(key, iterate(values, more, serial)) };
});
