// Making elements, and addresses for blobs.

export const $ = (id) => document.getElementById(id);
let urls = [];

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function urlOf(blob) {
  urls.push(URL.createObjectURL(blob));
  return urls.at(-1);
}

export function forgetUrls() {
  urls.forEach(URL.revokeObjectURL);
  urls = [];
}
