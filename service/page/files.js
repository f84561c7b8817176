// The ways in which files come to the page. Each is handed on as `{ name, file }`, with its folders in its name.

import { $ } from "./dom.js";

const isHidden = ({ name }) => /(^|\/)(\.|Thumbs\.db$|desktop\.ini$)/i.test(name);

export function receiveFiles(onFiles) {
  for (const [input, button] of [[$("files"), $("choose-files")], [$("folder"), $("choose-folder")]]) {
    button.onclick = () => input.click();
    input.onchange = () => {
      const chosen = [...input.files].map((file) => ({ name: file.webkitRelativePath || file.name, file }));
      input.value = ""; // or the same file could not be chosen again
      onFiles(input.webkitdirectory ? chosen.filter((each) => !isHidden(each)) : chosen);
    };
  }
  for (const type of ["dragover", "dragleave", "drop"]) {
    addEventListener(type, async (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault(); // else the file replaces the page
      document.body.classList.toggle("dropping", type === "dragover");
      if (type !== "drop") return;
      const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
      onFiles((await Promise.all(items.map(dropped))).flat());
    });
  }
}

function dropped(item) {
  const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
  return entry?.isDirectory ? under(entry).catch(() => [{ name: file.name, file }]) : [{ name: file.name, file }];
}

async function under(entry) {
  if (entry.isFile) return [{ name: entry.fullPath.slice(1), file: await new Promise((...ends) => entry.file(...ends)) }];
  const [reader, entries] = [entry.createReader(), []];
  for (let more; (more = await new Promise((...ends) => reader.readEntries(...ends))).length; ) entries.push(...more);
  return (await Promise.all(entries.filter((each) => !isHidden(each)).map(under))).flat();
}
