// Files for the user to keep.

import { colour } from "./theme.js";

export function download(blob, name) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// The plots one above another, each under its line of text.
export function picture(parts) {
  const line = 26 * devicePixelRatio;
  const images = parts.map(([text, plot]) => [text, plot.view.export("png", true).canvas]);
  const canvas = Object.assign(document.createElement("canvas"), {
    width: Math.max(...images.map(([, { width }]) => width)),
    height: images.reduce((sum, [, { height }]) => sum + line + height, 0),
  });
  const pen = canvas.getContext("2d");
  pen.fillStyle = colour("panel");
  pen.fillRect(0, 0, canvas.width, canvas.height);
  Object.assign(pen, { fillStyle: colour("text"), font: `${line / 2}px system-ui, sans-serif` });
  let top = 0;
  for (const [text, image] of images) {
    pen.fillText(text, line / 2, top + line * 0.7, canvas.width - line);
    pen.drawImage(image, 0, top + line);
    top += line + image.height;
  }
  return new Promise((resolve) => canvas.toBlob(resolve));
}
