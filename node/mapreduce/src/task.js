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

  // Last first, since a class needs the one that it extends, which was found through it.
  for (const [name, packed] of globals.reverse()) {
    globalThis[name] = decode(packed);
  }
  globalThis.params = decode(params);
  const fn = decode(packedFn);

  // Code that asks hasNext() in one place and never names next() can only mean to count.
  const mentions = (word) => sources.join("\n").split(word).length - 1;
  const counts = !joins && mentions(/\bhasNext\b/) === 1 && mentions(/\bnext\b/) === 0;

  // `text` has the first values, a line each, and `more(serial)` gives the next lines until there are none.
  function iterate(text, more, serial) {
    let values = text.split("\n");
    let at = 0;
    let peeks = 0;

    function refill() {
      values = more?.(serial)?.split("\n") ?? [];
      at = 0;
      return values.length > 0;
    }

    function hasNext() {
      if (peeks++ > 0 && counts) {
        at++;
      } else if (peeks > MAX_PEEKS) {
        throw new Error("reduce_fn calls hasNext() again and again without next(), so it would never end");
      }
      return at < values.length || refill();
    }

    function next() {
      peeks = 0;
      if (at < values.length || refill()) {
        return values[at++];
      }
      throw new RangeError("next() was called after the key's last value");
    }

    function* remaining() {
      while (at < values.length || refill()) {
        yield next();
      }
    }

    return { hasNext, next, [Symbol.iterator]: remaining };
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
  return { map: fn, reduce: (key, text, more, serial) => reducer(key, iterate(text, more, serial)) };
});
