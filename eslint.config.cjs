// `make lint` installs what this needs.
const { configs } = require("@eslint/js");

module.exports = [
  { ignores: ["target/", "dist/"] },
  configs.recommended,
  { files: ["**/*.js"], languageOptions: { sourceType: "script" } },
];
