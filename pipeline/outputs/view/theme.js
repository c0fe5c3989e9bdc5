// Light or dark: the system's, until the user chooses. All colours are variables of the style sheet.

const root = document.documentElement;
const dark = matchMedia("(prefers-color-scheme: dark)");
let colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, getComputedStyle(root).getPropertyValue(`--${name}`).trim());
  return colours.get(name);
}

export const colourOf = ({ track, valid = true }) => colour(valid ? `track-${Math.abs(track) % 8}` : "faint");

export function followTheme(button, onChange) {
  const apply = () => {
    root.dataset.theme = localStorage.theme ?? (dark.matches ? "dark" : "light");
    button.textContent = root.dataset.theme === "dark" ? "Light" : "Dark";
    colours = new Map();
    onChange();
  };
  button.onclick = () => {
    localStorage.theme = button.textContent.toLowerCase();
    apply();
  };
  dark.onchange = apply;
  apply();
}
