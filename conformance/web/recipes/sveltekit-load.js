// src/routes/orders/+page.server.js
import { error } from "@sveltejs/kit";
import { createFetch } from "ash-web";
import { API_URL } from "$env/static/private";

const signedFetch = createFetch();

export async function load({ cookies }) {
  const headers = { authorization: `Bearer ${cookies.get("token")}` };
  const response = await signedFetch(`${API_URL}/api/orders`, { headers });
  if (!response.ok) error(502, "The orders could not be loaded");
  return { orders: await response.json() };
}
